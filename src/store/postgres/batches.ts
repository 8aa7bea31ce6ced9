import { type BatchLabels, type CallbackStatus, Refusal } from '../../job/index.js';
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
import type { Sql } from './database.js';
import { insertParcels } from './parcels.js';

export async function selectBatches(
  sql: Sql,
  condition: string,
  ...values: unknown[]
): Promise<StoredBatch[]> {
  const select = `SELECT ${BATCH_COLUMNS} FROM batches WHERE ${IS_VISIBLE} AND ${condition}`;
  return (await sql.query<BatchRow>(select, values)).map(batchOf);
}

/** @param isFirst Whether the batch is new. If not, it must not have been cleared away in the meantime. */
export async function stage(
  sql: Sql,
  id: string,
  parcels: readonly ParcelDraft[],
  uploader: string,
  isFirst: boolean,
): Promise<number> {
  const [row] = await sql.query<{ key: number }>(
    isFirst
      ? 'INSERT INTO batches (id, total, uploader) VALUES ($1, $2, $3) RETURNING key'
      : "UPDATE batches SET total = total + $2 WHERE id = $1 AND uploader = $3 AND state = 'staging' RETURNING key",
    [id, totalJobs(parcels), uploader],
  );
  if (!row) {
    throw new Refusal(
      'store_unavailable',
      'This node lost the database during the upload. Send the batch again.',
    );
  }
  await insertParcels(sql, row.key, parcels);
  return row.key;
}

export async function publish(
  sql: Sql,
  publication: Publication,
  uploader: string,
  isFirst: boolean,
): Promise<StoredBatch> {
  const { id, parcels, defaults, callbackUrl, idempotency, name, priority, now } = publication;
  if (idempotency) {
    await sql.query('SELECT pg_advisory_xact_lock(hashtextextended($1, 0))', [idempotency.key]);
    const [earlier] = await selectBatches(sql, 'idempotency_key = $1', idempotency.key);
    if (earlier) return earlier;
  }
  const key = await stage(sql, id, parcels, uploader, isFirst);
  const [row] = await sql.query<BatchRow>(
    `UPDATE batches SET state = 'running', created_at = $2::bigint, defaults = $3, callback = $4,
       idempotency_key = $5, fingerprint = $6, name = $7, priority = $8,
       due_at = $2 + (SELECT min(due_ms) FROM parcels WHERE batch = key AND due_ms IS NOT NULL)
     WHERE key = $1 RETURNING ${BATCH_COLUMNS}`,
    [
      key,
      now,
      JSON.stringify(defaults),
      newCallback(callbackUrl),
      idempotency?.key,
      idempotency?.fingerprint,
      name,
      priority ?? 'normal',
    ],
  );
  return batchOf(row as BatchRow);
}

export async function openBatches(
  sql: Sql,
  keys: readonly number[],
): Promise<{ batch: StoredBatch; defaults: string }[]> {
  if (keys.length === 0) return [];
  const select = `SELECT ${BATCH_COLUMNS}, defaults FROM batches WHERE ${IS_VISIBLE} AND key = ANY ($1)`;
  return (await sql.query<BatchRow & { defaults: string }>(select, [keys])).map(openedBatchOf);
}

export async function relabel(sql: Sql, key: number, { name, priority }: BatchLabels): Promise<void> {
  const update =
    'UPDATE batches SET name = coalesce($2, name), priority = coalesce($3, priority) WHERE key = $1';
  await sql.query(update, [key, name, priority]);
}

export async function setDueAt(sql: Sql, keys: readonly number[]): Promise<void> {
  await sql.query(`${SET_DUE_AT} key = ANY ($1)`, [keys]);
}

export async function setState(sql: Sql, key: number, state: string): Promise<void> {
  await sql.query("UPDATE batches SET state = $2 WHERE key = $1 AND state IN ('running', 'paused')", [
    key,
    state,
  ]);
  await setDueAt(sql, [key]);
}

export async function saveProgress(sql: Sql, batch: StoredBatch): Promise<void> {
  await sql.query(
    `UPDATE batches SET state = $1, total = $2, succeeded = $3, failed = $4, cancelled = $5, errors = $6,
       finished_at = $7, callback_due = $8
     WHERE key = $9`,
    progressValues(batch),
  );
}

export async function removeBatch(sql: Sql, id: string): Promise<void> {
  await sql.query(
    "UPDATE batches SET state = 'removed', idempotency_key = NULL, callback_due = NULL, due_at = NULL WHERE id = $1",
    [id],
  );
}

export async function discardStaged(sql: Sql, id: string): Promise<void> {
  await sql.query("UPDATE batches SET state = 'removed' WHERE id = $1 AND state = 'staging'", [id]);
}

export async function claimCallbacks(
  sql: Sql,
  now: number,
  leaseUntil: number,
  limit: number,
): Promise<StoredBatch[]> {
  const rows = await sql.query<BatchRow>(
    `UPDATE batches SET callback_due = $2 WHERE key = ANY (ARRAY(
       SELECT key FROM batches WHERE callback_due <= $1 ORDER BY callback_due LIMIT $3 FOR UPDATE SKIP LOCKED
     )) RETURNING ${BATCH_COLUMNS}`,
    [now, leaseUntil, limit],
  );
  return rows.map(batchOf);
}

export async function recordCallback(
  sql: Sql,
  key: number,
  status: CallbackStatus,
  nextAt?: number,
): Promise<void> {
  const update = `UPDATE batches SET callback = $2, callback_due = $3 WHERE key = $1 AND ${IS_VISIBLE}`;
  await sql.query(update, [key, JSON.stringify(status), nextAt]);
}
