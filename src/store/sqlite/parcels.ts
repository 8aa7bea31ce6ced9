// Claims live in a temporary table: they mean nothing after a restart, and so need no disk.
import type { ParcelState } from '../commit-plan.js';
import { countJobs, maskOf, type Parcel, type ParcelDraft } from '../parcel.js';
import type { LaneClaim, LaneRef } from '../store.js';
import type { Database } from './database.js';

type ParcelRow = Omit<Parcel, 'fence'>;

const UNCLAIMED = 'NOT EXISTS (SELECT 1 FROM claims WHERE parcel = parcels.id)';
const SELECT_UNCLAIMED = `
  SELECT id, batch, lane, jobs, added_ms AS addedMs, pending, started FROM parcels WHERE batch = ? AND ${UNCLAIMED}`;

export function insertParcels(db: Database, batch: number, parcels: readonly ParcelDraft[]): void {
  const insert = db.sql(`
    INSERT INTO parcels (batch, lane, pending, remaining, added_ms, due_ms, jobs) VALUES (?, ?, ?, ?, ?, ?, ?)`);
  for (const { lane, size, addedMs, dueMs, jobs } of parcels) {
    insert.run(batch, lane, maskOf(size), size, addedMs, dueMs, jobs);
  }
}

export function listLanes(db: Database, batch: number, after: string, limit: number): string[] {
  // One seek for each lane, however many parcels it has.
  const next = db.sql<{ lane: string }>(`
    SELECT lane FROM parcels WHERE batch = ? AND lane > ? AND ${UNCLAIMED} ORDER BY lane LIMIT 1`);
  const lanes: string[] = [];
  while (lanes.length < limit) {
    const row = next.get(batch, lanes.at(-1) ?? after);
    if (!row) break;
    lanes.push(row.lane);
  }
  return lanes;
}

export function claim(db: Database, claims: readonly LaneClaim[], maxBytes: number, fence: string): Parcel[] {
  const next = db.sql<ParcelRow>(`${SELECT_UNCLAIMED} AND lane = ? AND id > ? ORDER BY id LIMIT 1`);
  const rows: ParcelRow[] = [];
  let bytes = 0;
  for (const { batch, lane, parcels } of claims) {
    for (let taken = 0, after = 0; taken < parcels && bytes < maxBytes; taken++) {
      const row = next.get(batch, lane, after);
      if (!row) break;
      rows.push(row);
      bytes += row.jobs.length;
      after = row.id;
    }
  }
  return markClaimed(db, rows, fence);
}

export function claimOverdue(
  db: Database,
  batch: number,
  elapsedMs: number | undefined,
  limit: number,
  fence: string,
): Parcel[] {
  const rows =
    elapsedMs === undefined
      ? db.sql<ParcelRow>(`${SELECT_UNCLAIMED} LIMIT ?`).all(batch, limit)
      : db
          .sql<ParcelRow>(`${SELECT_UNCLAIMED} AND due_ms <= ? ORDER BY due_ms LIMIT ?`)
          .all(batch, elapsedMs, limit);
  return markClaimed(db, rows, fence);
}

function markClaimed(db: Database, rows: ParcelRow[], fence: string): Parcel[] {
  const insert = db.sql('INSERT INTO claims VALUES (?, ?)');
  for (const { id } of rows) insert.run(id, fence);
  return rows.map((row) => Object.assign(row, { fence }));
}

export function nextDueMs(db: Database, batch: number): number | undefined {
  const first = db.sql<{ due_ms: number }>(`
    SELECT due_ms FROM parcels WHERE batch = ? AND due_ms IS NOT NULL AND ${UNCLAIMED} ORDER BY due_ms LIMIT 1`);
  return first.get(batch)?.due_ms;
}

export function release(db: Database, parcels: readonly Parcel[]): void {
  const remove = db.sql('DELETE FROM claims WHERE parcel = ? AND fence = ?');
  for (const { id, fence } of parcels) remove.run(id, fence);
}

export function countUnclaimed(db: Database, { batch, lane }: LaneRef): number {
  const sum = db.sql<{ jobs: number }>(`
    SELECT total(remaining) AS jobs FROM parcels WHERE batch = ? AND lane = ? AND ${UNCLAIMED}`);
  return sum.get(batch, lane)?.jobs ?? 0;
}

export function readStates(db: Database, parcels: readonly Parcel[]): Map<Parcel, ParcelState> {
  const select = db.sql<ParcelState>(`
    SELECT pending, started FROM parcels JOIN claims ON parcel = id WHERE id = ? AND fence = ?`);
  const states = new Map<Parcel, ParcelState>();
  for (const parcel of parcels) {
    const state = select.get(parcel.id, parcel.fence);
    if (state) states.set(parcel, state);
  }
  return states;
}

export function saveStates(db: Database, states: Map<Parcel, ParcelState>): void {
  const update = db.sql('UPDATE parcels SET pending = ?, remaining = ?, started = ? WHERE id = ?');
  const remove = db.sql('DELETE FROM parcels WHERE id = ?');
  const finished: Parcel[] = [];
  for (const [parcel, { pending, started }] of states) {
    if (pending !== 0) update.run(pending, countJobs(pending), started, parcel.id);
    else {
      remove.run(parcel.id);
      finished.push(parcel);
    }
  }
  release(db, finished);
}

export function deleteSomeParcels(db: Database, batch: number): boolean {
  const remove = db.sql('DELETE FROM parcels WHERE id IN (SELECT id FROM parcels WHERE batch = ? LIMIT 500)');
  return remove.run(batch).changes > 0;
}
