// A claim is a node's id and a number that the node never uses twice. The two are the fence: a
// commit counts only while the parcel's row still shows both.
import type { ParcelState } from '../commit-plan.js';
import { countJobs, maskOf, type Parcel, type ParcelDraft } from '../parcel.js';
import type { LaneClaim, LaneRef } from '../store.js';
import type { Sql } from './database.js';

export interface Claimant {
  node: string;
  claim: number;
}

const FENCE = "owner || ' ' || claim";

/** The rows as one array for each field, which is how `unnest` takes many rows in one statement. */
export function columnsOf<Row>(rows: readonly Row[], ...fields: (keyof Row)[]): unknown[][] {
  return fields.map((field) => rows.map((row) => row[field]));
}

export async function insertParcels(sql: Sql, batch: number, parcels: readonly ParcelDraft[]): Promise<void> {
  if (parcels.length === 0) return;
  await sql.query(
    `INSERT INTO parcels (batch, pending, lane, remaining, added_ms, due_ms, jobs)
     SELECT $1, * FROM unnest($2::int[], $3::text[], $4::int[], $5::bigint[], $6::bigint[], $7::text[])`,
    [
      batch,
      parcels.map(({ size }) => maskOf(size)),
      ...columnsOf(parcels, 'lane', 'size', 'addedMs', 'dueMs', 'jobs'),
    ],
  );
}

export async function listLanes(sql: Sql, batch: number, after: string, limit: number): Promise<string[]> {
  // One seek for each lane, however many parcels it has.
  const rows = await sql.query<{ lane: string }>(
    `WITH RECURSIVE walk (lane, step) AS (
       SELECT $2::text COLLATE "C", 0
       UNION ALL
       SELECT (SELECT lane FROM parcels WHERE batch = $1 AND owner IS NULL AND lane > walk.lane ORDER BY lane LIMIT 1),
              step + 1
       FROM walk WHERE lane IS NOT NULL AND step < $3
     ) SELECT lane FROM walk WHERE step > 0 AND lane IS NOT NULL ORDER BY step`,
    [batch, after, limit],
  );
  return rows.map(({ lane }) => lane);
}

async function claimSelected(
  sql: Sql,
  { node, claim }: Claimant,
  select: string,
  values: unknown[],
): Promise<Parcel[]> {
  const parcels = await sql.query<Parcel>(
    `UPDATE parcels SET owner = $1, claim = $2 WHERE id = ANY (ARRAY(${select}))
     RETURNING id, batch, lane, jobs, added_ms AS "addedMs", pending, started, ${FENCE} AS fence`,
    [node, claim, ...values],
  );
  return parcels.sort((a, b) => a.id - b.id);
}

export function claim(
  sql: Sql,
  claimant: Claimant,
  claims: readonly LaneClaim[],
  maxBytes: number,
): Promise<Parcel[]> {
  const select = `
    SELECT id FROM (
      SELECT id, sum(bytes) OVER (ORDER BY turn, id) - bytes AS bytes_before
      FROM unnest($3::bigint[], $4::text[], $5::int[]) WITH ORDINALITY AS wanted (batch, lane, parcels, turn),
      LATERAL (
        SELECT id, length(jobs) AS bytes FROM parcels
        WHERE batch = wanted.batch AND lane = wanted.lane COLLATE "C" AND owner IS NULL
        ORDER BY batch, lane, id LIMIT wanted.parcels FOR UPDATE SKIP LOCKED
      ) AS oldest
    ) AS offered WHERE bytes_before < $6`;
  return claimSelected(sql, claimant, select, [...columnsOf(claims, 'batch', 'lane', 'parcels'), maxBytes]);
}

export function claimOverdue(
  sql: Sql,
  claimant: Claimant,
  batch: number,
  elapsedMs: number | undefined,
  limit: number,
): Promise<Parcel[]> {
  const [condition, ...more] =
    elapsedMs === undefined ? [''] : ['AND due_ms <= $5 ORDER BY due_ms', elapsedMs];
  const select = `SELECT id FROM parcels WHERE batch = $3 AND owner IS NULL ${condition} LIMIT $4 FOR UPDATE SKIP LOCKED`;
  return claimSelected(sql, claimant, select, [batch, limit, ...more]);
}

export async function nextDueMs(sql: Sql, batch: number): Promise<number | undefined> {
  const select =
    'SELECT min(due_ms) AS due FROM parcels WHERE batch = $1 AND owner IS NULL AND due_ms IS NOT NULL';
  return (await sql.query<{ due: number | null }>(select, [batch]))[0]?.due ?? undefined;
}

export async function release(sql: Sql, parcels: readonly Parcel[]): Promise<void> {
  await sql.query(
    `UPDATE parcels SET owner = NULL FROM unnest($1::bigint[], $2::text[]) AS held (id, fence)
     WHERE parcels.id = ANY ($1) AND parcels.id = held.id AND ${FENCE} = fence`,
    columnsOf(parcels, 'id', 'fence'),
  );
}

/** Frees what the database gave this node in claims whose answer never arrived, or whose release did not. */
export async function releaseStrays(sql: Sql, { node, claim }: Claimant, held: number[]): Promise<void> {
  await sql.query(
    'UPDATE parcels SET owner = NULL WHERE owner = $1 AND claim <= $2 AND id <> ALL ($3::bigint[])',
    [node, claim, held],
  );
}

export async function countUnclaimed(sql: Sql, lanes: readonly LaneRef[]): Promise<number[]> {
  const rows = await sql.query<{ jobs: number }>(
    `SELECT (SELECT coalesce(sum(remaining), 0) FROM parcels
             WHERE batch = wanted.batch AND lane = wanted.lane COLLATE "C" AND owner IS NULL) AS jobs
     FROM unnest($1::bigint[], $2::text[]) WITH ORDINALITY AS wanted (batch, lane, turn) ORDER BY turn`,
    columnsOf(lanes, 'batch', 'lane'),
  );
  return rows.map(({ jobs }) => jobs);
}

export async function lockStates(sql: Sql, parcels: readonly Parcel[]): Promise<Map<Parcel, ParcelState>> {
  const rows = await sql.query<ParcelState & { id: number; fence: string | null }>(
    `SELECT id, pending, started, ${FENCE} AS fence FROM parcels WHERE id = ANY ($1) ORDER BY id FOR UPDATE`,
    columnsOf(parcels, 'id'),
  );
  const byId = new Map(rows.map((row) => [row.id, row]));
  const states = new Map<Parcel, ParcelState>();
  for (const parcel of parcels) {
    const row = byId.get(parcel.id);
    if (row?.fence === parcel.fence) states.set(parcel, row);
  }
  return states;
}

export async function saveStates(sql: Sql, states: Map<Parcel, ParcelState>): Promise<void> {
  const rows = [...states].map(([{ id }, { pending, started }]) => ({
    id,
    pending,
    started,
    left: countJobs(pending),
  }));
  const finished = rows.filter(({ pending }) => pending === 0).map(({ id }) => id);
  await sql.query(
    `WITH finished AS (DELETE FROM parcels WHERE id = ANY ($1::bigint[]))
     UPDATE parcels SET pending = next.pending, started = next.started, remaining = next.remaining
     FROM unnest($2::bigint[], $3::int[], $4::int[], $5::int[]) AS next (id, pending, started, remaining)
     WHERE parcels.id = ANY ($2) AND parcels.id = next.id`,
    [
      finished,
      ...columnsOf(
        rows.filter(({ pending }) => pending !== 0),
        'id',
        'pending',
        'started',
        'left',
      ),
    ],
  );
}
