import type { BatchLabels } from '../../job/index.js';
import { isSleeping, type ParcelDraft, totalJobs } from '../parcel.js';
import {
  BATCH_COLUMNS,
  type BatchRow,
  batchOf,
  newestOf,
  PROGRESS_COLUMNS,
  PUBLISHED_COLUMNS,
  progressValues,
  publishedValues,
} from '../rows.js';
import { IS_VISIBLE, SET_DUE_AT, WAKE_PARCELS } from '../shared-sql.js';
import type { BatchFilter, BatchProgress, Publication, StoredBatch } from '../store.js';
import type { Database } from './database.js';
import { insertParcels } from './parcels.js';
import { takeDue } from './sleeping.js';

const PUBLISHED_VALUES = PUBLISHED_COLUMNS.replace(/\w+/g, '?');
/** Two statements, since `DO UPDATE` would need a journal of its own. */
const PUBLISH = {
  new: `INSERT OR FAIL INTO batches (total, ${PUBLISHED_COLUMNS}, id, state) VALUES (?, ${PUBLISHED_VALUES}, ?, 'running') ON CONFLICT (id) DO NOTHING`,
  staged: `UPDATE batches SET (state, total, ${PUBLISHED_COLUMNS}) = ('running', total + ?, ${PUBLISHED_VALUES}) WHERE id = ? RETURNING key`,
};
const SAVE_PROGRESS = `UPDATE OR FAIL batches SET (${PROGRESS_COLUMNS}) = (${PROGRESS_COLUMNS.replace(/\w+/g, '?')}) WHERE key = ?`;
const AMONG_KEYS = 'key IN (SELECT value FROM json_each(?))';
const SET_DUE_TIMES = `${SET_DUE_AT} ${AMONG_KEYS}`;
const AS_ROW = `json_array(${BATCH_COLUMNS})`;
const selectBy = (condition: string): string =>
  `SELECT json_group_array(${AS_ROW}) FROM batches WHERE ${condition} AND ${IS_VISIBLE}`;
const SELECT_BY = {
  key: selectBy('key = ?'),
  id: selectBy('id = ?'),
  idempotency_key: selectBy('idempotency_key = ?'),
};
const SELECT_MANY = selectBy(AMONG_KEYS);
const OPEN_MANY = `SELECT ${AS_ROW}, defaults FROM batches WHERE ${AMONG_KEYS} AND ${IS_VISIBLE}`;

export function findBatch(
  db: Database,
  by: keyof typeof SELECT_BY,
  value: string | number,
): StoredBatch | undefined {
  return db.json<BatchRow>(SELECT_BY[by], value).map(batchOf)[0];
}

export function getBatches(db: Database, keys: readonly number[]): StoredBatch[] {
  return db.json<BatchRow>(SELECT_MANY, JSON.stringify(keys)).map(batchOf);
}

export function stage(db: Database, id: string, parcels: readonly ParcelDraft[]): number {
  const upsert = db.sql<{ key: number }>(`
    INSERT INTO batches (id, total) VALUES (?, ?)
    ON CONFLICT (id) DO UPDATE SET total = total + excluded.total RETURNING key`);
  const { key } = upsert.get(id, totalJobs(parcels)) as { key: number };
  insertParcels(db, key, parcels);
  return key;
}

export function publish(db: Database, publications: readonly Publication[]): StoredBatch[] {
  const keys = publications.map((publication) => publishOne(db, publication));
  const byKey = new Map(getBatches(db, keys).map((batch) => [batch.key, batch]));
  return keys.map((key) => byKey.get(key) as StoredBatch);
}

/** Returns its key, or that of the batch which has its idempotency key. */
function publishOne(db: Database, publication: Publication): number {
  const { id, parcels, idempotency } = publication;
  const earlier = idempotency && findBatch(db, 'idempotency_key', idempotency.key);
  if (earlier) return earlier.key;
  const values = [totalJobs(parcels), ...publishedValues(publication), id];
  const inserted = db.sql(PUBLISH.new).run(...values);
  const staged = inserted.changes === 0 ? db.sql<{ key: number }>(PUBLISH.staged).get(...values) : undefined;
  const key = staged?.key ?? Number(inserted.lastInsertRowid);
  insertParcels(db, key, parcels);
  if (staged || parcels.some((parcel) => parcel.dueMs !== null || isSleeping(parcel))) setDueAt(db, key);
  return key;
}

export function listBatches(
  db: Database,
  { states, name }: BatchFilter,
  before: Pick<StoredBatch, 'createdAt' | 'key'>,
  limit: number,
): StoredBatch[] {
  const page = db
    .sql<BatchRow>(`
    SELECT ${BATCH_COLUMNS} FROM batches INDEXED BY ${name === undefined ? 'batches_by_state WHERE' : 'batches_by_name WHERE name = :name AND'}
    state = :state AND (created_at, key) < (:createdAt, :key) ORDER BY created_at DESC, key DESC LIMIT :limit`)
    .raw();
  return newestOf(states.flatMap((state) => page.all({ ...before, name, state, limit })).map(batchOf), limit);
}

export function openBatches(
  db: Database,
  keys: readonly number[],
): { batch: StoredBatch; defaults: string }[] {
  const rows = db.sql<[string, string]>(OPEN_MANY).raw().all(JSON.stringify(keys));
  return rows.map(([row, defaults]) => ({ batch: batchOf(JSON.parse(row)), defaults }));
}

export function relabel(db: Database, key: number, { name, priority }: BatchLabels): void {
  const update = db.sql(
    'UPDATE batches SET name = coalesce(?, name), priority = coalesce(?, priority) WHERE key = ?',
  );
  update.run(name ?? null, priority ?? null, key);
}

export function setDueAt(db: Database, key: number): void {
  db.sql(SET_DUE_TIMES).run(`[${key}]`);
}

export function setState(db: Database, key: number, state: string): void {
  db.sql("UPDATE batches SET state = ?, pace = NULL WHERE key = ? AND state IN ('running', 'paused')").run(
    state,
    key,
  );
  setDueAt(db, key);
}

export function saveProgress(db: Database, progress: readonly BatchProgress[]): void {
  const save = db.sql(SAVE_PROGRESS);
  for (const { batch } of progress) save.run(...progressValues(batch), batch.key);
  const keysOf = (some: readonly BatchProgress[]): string =>
    JSON.stringify(some.map(({ batch }) => batch.key));
  // A batch that had nothing due can only have something now through new parcels.
  db.sql(`${SET_DUE_TIMES} AND (due_at IS NOT NULL OR ${AMONG_KEYS})`).run(
    keysOf(progress),
    keysOf(progress.filter(({ parcels }) => parcels.length > 0)),
  );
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
