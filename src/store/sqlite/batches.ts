import type { CallbackStatus, JobOptions } from '../../job/index.js';
import { type ParcelDraft, totalJobs } from '../parcel.js';
import { BATCH_COLUMNS, type BatchRow, batchOf, IS_VISIBLE, newCallback, progressValues } from '../rows.js';
import type { Publication, StoredBatch } from '../store.js';
import type { Database } from './database.js';
import { insertParcels } from './parcels.js';

export function selectBatches(db: Database, condition: string, ...values: unknown[]): StoredBatch[] {
  const select = db.sql<BatchRow>(
    `SELECT ${BATCH_COLUMNS} FROM batches WHERE ${IS_VISIBLE} AND ${condition}`,
  );
  return select.all(...values).map(batchOf);
}

export function stage(db: Database, id: string, parcels: readonly ParcelDraft[]): number {
  const upsert = db.sql<{ key: number }>(`
    INSERT INTO batches (id, total) VALUES (?, ?)
    ON CONFLICT (id) DO UPDATE SET total = total + excluded.total RETURNING key`);
  const { key } = upsert.get(id, totalJobs(parcels)) as { key: number };
  insertParcels(db, key, parcels);
  return key;
}

export function publish(db: Database, publication: Publication): StoredBatch {
  const { id, parcels, defaults, callbackUrl, idempotency, now } = publication;
  const earlier = idempotency && selectBatches(db, 'idempotency_key = ?', idempotency.key)[0];
  if (earlier) return earlier;
  const key = stage(db, id, parcels);
  db.sql(`
    UPDATE batches SET state = 'running', created_at = ?, defaults = ?, callback = ?, idempotency_key = ?, fingerprint = ?
    WHERE key = ?`).run(
    now,
    JSON.stringify(defaults),
    newCallback(callbackUrl),
    idempotency?.key ?? null,
    idempotency?.fingerprint ?? null,
    key,
  );
  return selectBatches(db, 'key = ?', key)[0] as StoredBatch;
}

export function defaultsOf(db: Database, key: number): JobOptions {
  const row = db.sql<{ defaults: string }>('SELECT defaults FROM batches WHERE key = ?').get(key);
  return JSON.parse(row?.defaults ?? '{}');
}

export function setState(db: Database, key: number, state: string): void {
  db.sql("UPDATE batches SET state = ? WHERE key = ? AND state IN ('running', 'paused')").run(state, key);
}

export function saveProgress(db: Database, batch: StoredBatch): void {
  db.sql(`
    UPDATE batches SET state = ?, total = ?, succeeded = ?, failed = ?, cancelled = ?, errors = ?,
      finished_at = ?, callback_due = ?
    WHERE key = ?`).run(progressValues(batch));
}

export function removeBatch(db: Database, id: string): void {
  db.sql(
    "UPDATE batches SET state = 'removed', idempotency_key = NULL, callback_due = NULL WHERE id = ?",
  ).run(id);
}

export function discardStaged(db: Database, id: string): void {
  db.sql("UPDATE batches SET state = 'removed' WHERE id = ? AND state = 'staging'").run(id);
}

export function claimCallbacks(db: Database, now: number, leaseUntil: number, limit: number): StoredBatch[] {
  const due = selectBatches(db, 'callback_due <= ? ORDER BY callback_due LIMIT ?', now, limit);
  for (const { key } of due) db.sql('UPDATE batches SET callback_due = ? WHERE key = ?').run(leaseUntil, key);
  return due;
}

export function recordCallback(
  db: Database,
  key: number,
  status: CallbackStatus,
  nextAt: number | undefined,
): void {
  const update = db.sql(`UPDATE batches SET callback = ?, callback_due = ? WHERE key = ? AND ${IS_VISIBLE}`);
  update.run(JSON.stringify(status), nextAt ?? null, key);
}
