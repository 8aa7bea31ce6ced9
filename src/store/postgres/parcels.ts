// A claim is a node's id and a number that the node never uses twice. The two are the fence: a
// commit counts only while the parcel's row still shows both.
import type { ParcelState } from '../commit-plan.js';
import { countJobs, type Parcel, type ParcelDraft } from '../parcel.js';
import { OVERDUE_BATCHES } from '../shared-sql.js';
import type { FlowClaim, FlowCursor, FlowScope, StoredFlow } from '../store.js';
import { columnsOf } from './columns.js';
import type { Sql } from './database.js';

export interface Claimant {
  node: string;
  claim: number;
}

const FENCE = "owner || ' ' || claim";
const INSERT_PARCELS = `
  INSERT INTO parcels (batch, lane, pending, remaining, jobs, added_ms, due_ms)
  SELECT batch, lane, (1 << remaining) - 1, remaining, jobs,`;

export async function insertParcels(
  sql: Sql,
  batches: readonly { key: number; parcels: readonly ParcelDraft[] }[],
): Promise<void> {
  const rows = batches.flatMap(({ key, parcels }) => parcels.map((parcel) => ({ ...parcel, key })));
  if (rows.length === 0) return;
  await sql.query(
    `WITH drafts AS (
       SELECT * FROM unnest($1::bigint[], $2::text[], $3::int[], $4::bigint[], $5::bigint[], $6::bigint[], $7::bigint[], $8::text[])
         AS drafts (batch, lane, remaining, added_ms, due_ms, wake_ms, wake_at, jobs)
     ), asleep AS (
       INSERT INTO sleeping (batch, lane, remaining, added_ms, due_ms, wake_ms, wake_at, jobs)
       SELECT * FROM drafts WHERE coalesce(wake_ms, wake_at) IS NOT NULL
     )
     ${INSERT_PARCELS} added_ms, due_ms FROM drafts WHERE coalesce(wake_ms, wake_at) IS NULL`,
    columnsOf(rows, 'key', 'lane', 'size', 'addedMs', 'dueMs', 'wakeMs', 'wakeAt', 'jobs'),
  );
}

/** Queues up to `limit` of each kind of sleeping parcel for each batch, which must be locked. */
export async function wakeParcels(
  sql: Sql,
  keys: readonly number[],
  now: number,
  limit: number,
): Promise<void> {
  const due = (column: string, time: string): string =>
    `(SELECT id FROM sleeping WHERE batch = key AND ${column} <= ${time} ORDER BY ${column}, id LIMIT $3)`;
  await sql.query(
    `WITH woken AS (
       DELETE FROM sleeping WHERE id = ANY (ARRAY(
         SELECT due.id FROM (
           SELECT key, created_at, CASE WHEN state = 'cancelled' THEN ${Number.MAX_SAFE_INTEGER} ELSE $2 END AS time
           FROM batches WHERE key = ANY ($1)
         ) AS waking, LATERAL (${due('wake_ms', 'time - created_at')} UNION ALL ${due('wake_at', 'time')}) AS due
       )) RETURNING *, greatest(0, wake_at - added_ms - (SELECT created_at FROM batches WHERE key = batch)) AS slept_ms
     )
     ${INSERT_PARCELS} added_ms + slept_ms, due_ms + slept_ms FROM woken ORDER BY id`,
    [keys, now, limit],
  );
}

const RUNNING = "state = 'running' AND priority = $2";
const FLOWS_OF_BATCH = 'SELECT lane, sum(remaining) AS jobs FROM parcels WHERE owner IS NULL AND';

/** Each walks an index in order, and stops at the limit. */
export function listFlows(
  sql: Sql,
  scope: FlowScope,
  after: FlowCursor,
  limit: number,
): Promise<StoredFlow[]> {
  if (scope.batch !== undefined) {
    return sql.query(
      `SELECT $2::bigint AS batch, * FROM (${FLOWS_OF_BATCH} batch = $2 AND lane > $3 GROUP BY lane ORDER BY lane LIMIT $1) AS flows`,
      [limit, scope.batch, after.lane],
    );
  }
  if (scope.lane !== undefined) {
    return sql.query(
      `SELECT batch, $4::text AS lane, sum(remaining) AS jobs FROM parcels
       WHERE owner IS NULL AND lane = $4::text COLLATE "C" AND batch > $3 AND (SELECT ${RUNNING} FROM batches WHERE key = batch)
       GROUP BY batch ORDER BY batch LIMIT $1`,
      [limit, scope.priority, after.batch, scope.lane],
    );
  }
  return sql.query(
    `SELECT key AS batch, coalesce(lane, '') AS lane, coalesce(jobs, 0) AS jobs
     FROM (SELECT key FROM batches WHERE ${RUNNING} AND key > $3 ORDER BY priority, key LIMIT $1) AS running
     LEFT JOIN LATERAL (${FLOWS_OF_BATCH} batch = key GROUP BY lane ORDER BY lane LIMIT $1) AS flows ON true
     ORDER BY key, flows.lane LIMIT $1`,
    [limit, scope.priority, after.batch],
  );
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
  claims: readonly FlowClaim[],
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

export function claimOverdue(sql: Sql, claimant: Claimant, now: number, limit: number): Promise<Parcel[]> {
  const unclaimed = (condition: string): string =>
    `SELECT id FROM (SELECT id FROM parcels WHERE batch = key AND owner IS NULL AND ${condition} LIMIT $4 FOR UPDATE SKIP LOCKED) AS locked`;
  const select = `
    SELECT id FROM (SELECT key, state, created_at FROM batches WHERE due_at <= $3 ORDER BY due_at LIMIT ${OVERDUE_BATCHES}) AS due,
    LATERAL (${unclaimed("state = 'cancelled'")} UNION ALL ${unclaimed("state <> 'cancelled' AND due_ms <= $3 - created_at")}) AS overdue
    LIMIT $4`;
  return claimSelected(sql, claimant, select, [now, limit]);
}

export async function release(sql: Sql, parcels: readonly Parcel[]): Promise<void> {
  await sql.query(
    `UPDATE parcels SET owner = NULL FROM unnest($1::bigint[], $2::text[]) AS held (id, fence)
     WHERE parcels.id = ANY ($1) AND parcels.id = held.id AND ${FENCE} = fence`,
    columnsOf(parcels, 'id', 'fence'),
  );
}

/** Frees what the database gave this node in claims whose answer never arrived, or whose release did not. Returns their batches. */
export async function releaseStrays(sql: Sql, { node, claim }: Claimant, held: number[]): Promise<number[]> {
  const rows = await sql.query<{ batch: number }>(
    'UPDATE parcels SET owner = NULL WHERE owner = $1 AND claim <= $2 AND id <> ALL ($3::bigint[]) RETURNING batch',
    [node, claim, held],
  );
  return rows.map(({ batch }) => batch);
}

export async function countUnclaimed(sql: Sql, hosts: readonly string[]): Promise<number[]> {
  const rows = await sql.query<{ jobs: number }>(
    `SELECT (SELECT coalesce(sum(remaining), 0) FROM parcels
             WHERE lane >= host || ' ' COLLATE "C" AND lane < host || '!' COLLATE "C" AND owner IS NULL
               AND (SELECT state = 'running' FROM batches WHERE key = batch)) AS jobs
     FROM unnest($1::text[]) WITH ORDINALITY AS wanted (host, turn) ORDER BY turn`,
    [hosts],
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
