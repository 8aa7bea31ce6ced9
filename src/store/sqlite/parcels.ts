// Claims live in a temporary table: they mean nothing after a restart, and so need no disk.
import type { ParcelState } from '../commit-plan.js';
import { countJobs, isSleeping, maskOf, type Parcel, type ParcelDraft } from '../parcel.js';
import { OVERDUE_BATCHES, WAKE_PARCELS } from '../shared-sql.js';
import { type FlowClaim, type FlowCursor, type FlowScope, kindOf, type StoredFlow } from '../store.js';
import type { Database } from './database.js';
import { insertSleeping, takeDue } from './sleeping.js';

type ParcelRow = [
  id: number,
  batch: number,
  lane: string,
  jobs: string,
  addedMs: number,
  pending: number,
  started: number,
];

const UNCLAIMED = 'NOT EXISTS (SELECT 1 FROM claims WHERE parcel = parcels.id)';
const SELECT_UNCLAIMED = `
  SELECT id, batch, lane, jobs, added_ms, pending, started FROM parcels WHERE batch = ? AND ${UNCLAIMED}`;

export function insertParcels(db: Database, batch: number, parcels: readonly ParcelDraft[]): void {
  if (parcels.length === 0) return;
  const insert = db.sql(`
    INSERT OR FAIL INTO parcels (batch, lane, pending, remaining, added_ms, due_ms, jobs) VALUES (?, ?, ?, ?, ?, ?, ?)`);
  for (const parcel of parcels) {
    const { lane, size, addedMs, dueMs, jobs } = parcel;
    if (isSleeping(parcel)) insertSleeping(db, batch, parcel);
    else insert.run(batch, lane, maskOf(size), size, addedMs, dueMs, jobs);
  }
}

const RUNNING = "state = 'running' AND priority = :priority";
const JOBS = 'CAST(total(remaining) AS integer) AS jobs';

/** SQLite prepares a statement anew whenever a bare parameter in its LIMIT is bound, and these are run often. */
const LIMIT = 'LIMIT CAST(:limit AS integer)';

/** Each walks an index in order, and stops at the limit. */
const LIST_FLOWS = {
  all: `
    SELECT key AS batch, coalesce(lane, '') AS lane, ${JOBS}
    FROM batches INDEXED BY batches_running LEFT JOIN parcels INDEXED BY parcels_by_lane ON batch = key AND ${UNCLAIMED}
    WHERE ${RUNNING} AND key > :afterBatch GROUP BY key, parcels.lane ORDER BY key, parcels.lane ${LIMIT}`,
  batch: `
    SELECT batch, lane, ${JOBS} FROM parcels INDEXED BY parcels_by_lane
    WHERE batch = :batch AND lane > :afterLane AND ${UNCLAIMED} GROUP BY lane ORDER BY lane ${LIMIT}`,
  lane: `
    SELECT batch, lane, ${JOBS} FROM parcels INDEXED BY parcels_by_host CROSS JOIN batches ON key = batch
    WHERE lane = :lane AND batch > :afterBatch AND ${RUNNING} AND ${UNCLAIMED} GROUP BY batch ORDER BY batch ${LIMIT}`,
};

export function listFlows(db: Database, scope: FlowScope, after: FlowCursor, limit: number): StoredFlow[] {
  return db.json(
    `SELECT json_group_array(json_object('batch', batch, 'lane', lane, 'jobs', jobs)) FROM (${LIST_FLOWS[kindOf(scope)]})`,
    { ...scope, afterBatch: after.batch, afterLane: after.lane, limit },
  );
}

export function claim(db: Database, claims: readonly FlowClaim[], maxBytes: number, fence: string): Parcel[] {
  const next = db.sql<ParcelRow>(`${SELECT_UNCLAIMED} AND lane = ? AND id > ? ORDER BY id LIMIT 1`).raw();
  const rows: ParcelRow[] = [];
  let bytes = 0;
  for (const { batch, lane, parcels } of claims) {
    for (let taken = 0, after = 0; taken < parcels && bytes < maxBytes; taken++) {
      const row = next.get(batch, lane, after);
      if (!row) break;
      rows.push(row);
      const [id, , , jobs] = row;
      bytes += jobs.length;
      after = id;
    }
  }
  return markClaimed(db, rows, fence);
}

export function claimOverdue(db: Database, now: number, limit: number, fence: string): Parcel[] {
  const batches = db.sql<{ key: number; state: string; created_at: number }>(
    'SELECT key, state, created_at FROM batches WHERE due_at <= ? ORDER BY due_at LIMIT ?',
  );
  const rows: ParcelRow[] = [];
  for (const { key, state, created_at } of batches.all(now, OVERDUE_BATCHES)) {
    const [condition, ...values] =
      state === 'cancelled' ? [''] : ['AND due_ms <= ? ORDER BY due_ms', now - created_at];
    rows.push(
      ...db
        .sql<ParcelRow>(`${SELECT_UNCLAIMED} ${condition} LIMIT ?`)
        .raw()
        .all(key, ...values, limit - rows.length),
    );
    if (rows.length === limit) break;
  }
  return markClaimed(db, rows, fence);
}

function markClaimed(db: Database, rows: ParcelRow[], fence: string): Parcel[] {
  db.sql('INSERT INTO claims SELECT value, ? FROM json_each(?)').run(
    fence,
    JSON.stringify(rows.map(([id]) => id)),
  );
  return rows.map(([id, batch, lane, jobs, addedMs, pending, started]) => ({
    id,
    batch,
    lane,
    jobs,
    addedMs,
    pending,
    started,
    fence,
  }));
}

export function release(db: Database, parcels: readonly Parcel[]): void {
  const remove = db.sql('DELETE FROM claims WHERE parcel = ? AND fence = ?');
  for (const { id, fence } of parcels) remove.run(id, fence);
}

export function countUnclaimed(db: Database, host: string): number {
  const sum = db.sql<{ jobs: number }>(`
    SELECT ${JOBS} FROM parcels INDEXED BY parcels_by_host CROSS JOIN batches ON key = batch
    WHERE lane >= :host || ' ' AND lane < :host || '!' AND state = 'running' AND ${UNCLAIMED}`);
  return sum.get({ host })?.jobs ?? 0;
}

export function readStates(db: Database, parcels: readonly Parcel[]): Map<Parcel, ParcelState> {
  const rows = db.json<[at: number, fence: string, pending: number, started: number]>(
    `SELECT json_group_array(json_array(wanted.key, fence, pending, started))
     FROM json_each(?) AS wanted CROSS JOIN claims ON parcel = wanted.value CROSS JOIN parcels ON parcels.id = parcel`,
    JSON.stringify(parcels.map(({ id }) => id)),
  );
  const states = new Map<Parcel, ParcelState>();
  for (const [at, fence, pending, started] of rows)
    if (parcels[at]?.fence === fence) states.set(parcels[at], { pending, started });
  return states;
}

export function saveStates(db: Database, states: Map<Parcel, ParcelState>): void {
  const update = db.sql('UPDATE parcels SET pending = ?, remaining = ?, started = ? WHERE id = ?');
  const finished: number[] = [];
  for (const [{ id }, { pending, started }] of states) {
    if (pending === 0) finished.push(id);
    else update.run(pending, countJobs(pending), started, id);
  }
  const ids = JSON.stringify(finished);
  db.sql('DELETE FROM parcels WHERE id IN (SELECT value FROM json_each(?))').run(ids);
  db.sql('DELETE FROM claims WHERE parcel IN (SELECT value FROM json_each(?))').run(ids);
}

export function deleteSomeParcels(db: Database, batch: number): boolean {
  const remove = db.sql('DELETE FROM parcels WHERE id IN (SELECT id FROM parcels WHERE batch = ? LIMIT 500)');
  return (
    remove.run(batch).changes > 0 || takeDue(db, batch, 0, Number.MAX_SAFE_INTEGER, WAKE_PARCELS).length > 0
  );
}
