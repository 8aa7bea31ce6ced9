import type { BatchLabels, CallbackStatus } from '../../job/index.js';
import { type ParcelDraft, totalJobs } from '../parcel.js';
import {
  BATCH_COLUMNS,
  type BatchRow,
  batchOf,
  IS_VISIBLE,
  newCallback,
  openedBatchOf,
  progressValues,
  SET_DUE_AT,
} from '../rows.js';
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
  const { id, parcels, defaults, callbackUrl, idempotency, name, priority, now } = publication;
  const earlier = idempotency && selectBatches(db, 'idempotency_key = ?', idempotency.key)[0];
  if (earlier) return earlier;
  const key = stage(db, id, parcels);
  db.sql(`
    UPDATE batches SET state = 'running', created_at = ?, defaults = ?, callback = ?, idempotency_key = ?, fingerprint = ?,
      name = ?, priority = ?
    WHERE key = ?`).run(
    now,
    JSON.stringify(defaults),
    newCallback(callbackUrl),
    idempotency?.key ?? null,
    idempotency?.fingerprint ?? null,
    name ?? null,
    priority ?? 'normal',
    key,
  );
  setDueAt(db, key);
  return selectBatches(db, 'key = ?', key)[0] as StoredBatch;
}

export function openBatches(
  db: Database,
  keys: readonly number[],
): { batch: StoredBatch; defaults: string }[] {
  const select = db.sql<BatchRow & { defaults: string }>(
    `SELECT ${BATCH_COLUMNS}, defaults FROM batches WHERE ${IS_VISIBLE} AND key = ?`,
  );
  return keys.flatMap((key) => select.all(key)).map(openedBatchOf);
}

export function relabel(db: Database, key: number, { name, priority }: BatchLabels): void {
  const update = db.sql(
    'UPDATE batches SET name = coalesce(?, name), priority = coalesce(?, priority) WHERE key = ?',
  );
  update.run(name ?? null, priority ?? null, key);
}

function setDueAt(db: Database, key: number): void {
  db.sql(`${SET_DUE_AT} key = ?`).run(key);
}

export function setState(db: Database, key: number, state: string): void {
  db.sql("UPDATE batches SET state = ? WHERE key = ? AND state IN ('running', 'paused')").run(state, key);
  setDueAt(db, key);
}

export function saveProgress(db: Database, batch: StoredBatch): void {
  db.sql(`
    UPDATE batches SET state = ?, total = ?, succeeded = ?, failed = ?, cancelled = ?, errors = ?,
      finished_at = ?, callback_due = ?
    WHERE key = ?`).run(progressValues(batch));
  setDueAt(db, batch.key);
}

export function removeBatch(db: Database, id: string): void {
  db.sql(
    "UPDATE batches SET state = 'removed', idempotency_key = NULL, callback_due = NULL, due_at = NULL WHERE id = ?",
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
