import type { BatchLabels } from '../../job/index.js';
import { type ParcelDraft, totalJobs } from '../parcel.js';
import {
  BATCH_COLUMNS,
  type BatchRow,
  batchOf,
  IS_VISIBLE,
  newestOf,
  openedBatchOf,
  PROGRESS_COLUMNS,
  PUBLISHED_COLUMNS,
  progressValues,
  publishedValues,
  SET_DUE_AT,
  WAKE_PARCELS,
} from '../rows.js';
import type { BatchFilter, Publication, StoredBatch } from '../store.js';
import type { Database } from './database.js';
import { insertParcels } from './parcels.js';
import { takeDue } from './sleeping.js';

const EXCLUDED = PUBLISHED_COLUMNS.replace(/\w+/g, 'excluded.$&');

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
  const { id, parcels, idempotency } = publication;
  const earlier = idempotency && selectBatches(db, 'idempotency_key = ?', idempotency.key)[0];
  if (earlier) return earlier;
  const upsert = db.sql<{ key: number }>(`
    INSERT INTO batches (id, total, state, ${PUBLISHED_COLUMNS}) VALUES (?, ?, 'running', ?, ?, ?, ?, ?, ?, ?, ?)
    ON CONFLICT (id) DO UPDATE SET (total, state, ${PUBLISHED_COLUMNS}) = (total + excluded.total, 'running', ${EXCLUDED})
    RETURNING key`);
  const { key } = upsert.get(id, totalJobs(parcels), publishedValues(publication)) as { key: number };
  insertParcels(db, key, parcels);
  setDueAt(db, key);
  return selectBatches(db, 'key = ?', key)[0] as StoredBatch;
}

export function listBatches(
  db: Database,
  { states, name }: BatchFilter,
  before: Pick<StoredBatch, 'createdAt' | 'key'>,
  limit: number,
): StoredBatch[] {
  const page = db.sql<BatchRow>(`
    SELECT ${BATCH_COLUMNS} FROM batches INDEXED BY ${name === undefined ? 'batches_by_state WHERE' : 'batches_by_name WHERE name = :name AND'}
    state = :state AND (created_at, key) < (:createdAt, :key) ORDER BY created_at DESC, key DESC LIMIT :limit`);
  return newestOf(states.flatMap((state) => page.all({ ...before, name, state, limit })).map(batchOf), limit);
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

export function setDueAt(db: Database, key: number): void {
  db.sql(`${SET_DUE_AT} key = ?`).run(key);
}

export function setState(db: Database, key: number, state: string): void {
  db.sql("UPDATE batches SET state = ?, pace = NULL WHERE key = ? AND state IN ('running', 'paused')").run(
    state,
    key,
  );
  setDueAt(db, key);
}

export function saveProgress(db: Database, batch: StoredBatch): void {
  db.sql(`UPDATE batches SET (${PROGRESS_COLUMNS}) = (?, ?, ?, ?, ?, ?, ?, ?, ?) WHERE key = ?`).run(
    progressValues(batch),
    batch.key,
  );
  setDueAt(db, batch.key);
}

export function removeBatch(db: Database, id: string): void {
  db.sql('DELETE FROM deliveries WHERE key = (SELECT key FROM batches WHERE id = ?)').run(id);
  db.sql("UPDATE batches SET state = 'removed', idempotency_key = NULL, due_at = NULL WHERE id = ?").run(id);
}

export function discardStaged(db: Database, id: string): void {
  db.sql("UPDATE batches SET state = 'removed' WHERE id = ? AND state = 'staging'").run(id);
}

export function wake(db: Database, now: number): number[] {
  const due = db
    .sql<{ key: number; state: string; created_at: number }>(`
    SELECT key, state, created_at FROM batches INDEXED BY batches_by_due
    WHERE due_at <= :now AND (next_run_at <= :now OR (state = 'cancelled' AND next_run_at IS NOT NULL)) ORDER BY due_at LIMIT ${WAKE_PARCELS}`)
    .all({ now });
  return due.map(({ key, state, created_at }) => {
    const by = state === 'cancelled' ? Number.MAX_SAFE_INTEGER : now;
    insertParcels(db, key, takeDue(db, key, created_at, by, Math.ceil(WAKE_PARCELS / due.length)));
    setDueAt(db, key);
    return key;
  });
}
