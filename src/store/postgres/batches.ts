import { type BatchLabels, Refusal } from '../../job/index.js';
import { type ParcelDraft, totalJobs } from '../parcel.js';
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
import type { BatchFilter, Publication, StoredBatch } from '../store.js';
import { transposed } from './columns.js';
import type { Sql } from './database.js';
import { insertParcels, wakeParcels } from './parcels.js';

export const AS_ROW = `json_build_array(${BATCH_COLUMNS}) AS row`;

async function queryBatches(sql: Sql, text: string, values: unknown[]): Promise<StoredBatch[]> {
  return (await sql.query<{ row: BatchRow }>(text, values)).map(({ row }) => batchOf(row));
}

export function selectBatches(sql: Sql, condition: string, ...values: unknown[]): Promise<StoredBatch[]> {
  return queryBatches(sql, `SELECT ${AS_ROW} FROM batches WHERE ${IS_VISIBLE} AND ${condition}`, values);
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
  await insertParcels(sql, [{ key: row.key, parcels }]);
  return row.key;
}

/** For a batch that has been staged, or has an idempotency key. To be run in a transaction. */
export async function publish(
  sql: Sql,
  publication: Publication,
  uploader: string,
  isFirst: boolean,
): Promise<StoredBatch> {
  const { id, parcels, idempotency } = publication;
  if (idempotency) {
    await sql.query('SELECT pg_advisory_xact_lock(hashtextextended($1, 0))', [idempotency.key]);
    const [earlier] = await selectBatches(sql, 'idempotency_key = $1', idempotency.key);
    if (earlier) return earlier;
  }
  const key = await stage(sql, id, parcels, uploader, isFirst);
  await sql.query(
    `UPDATE batches SET (state, ${PUBLISHED_COLUMNS}) = ('running', $2, $3, $4, $5, $6, $7, $8, $9, $10) WHERE key = $1`,
    [key, ...publishedValues(publication)],
  );
  return (await setDueAt(sql, [key]))[0] as StoredBatch;
}

/** For any number of other batches, in the same few statements. To be run in a transaction. */
export async function publishNew(sql: Sql, publications: readonly Publication[]): Promise<StoredBatch[]> {
  const rows = await sql.query<{ id: string; key: number }>(
    `INSERT INTO batches (state, id, total, ${PUBLISHED_COLUMNS})
     SELECT 'running', * FROM unnest($1::text[], $2::int[], $3::bigint[], $4::text[], $5::text[], $6::text[], $7::text[], $8::text[], $9::text[], $10::text[], $11::text[])
     RETURNING id, key`,
    transposed(publications.map((each) => [each.id, totalJobs(each.parcels), ...publishedValues(each)])),
  );
  const keys = new Map(rows.map(({ id, key }) => [id, key]));
  await insertParcels(
    sql,
    publications.map(({ id, parcels }) => ({ key: keys.get(id) as number, parcels })),
  );
  const byId = new Map((await setDueAt(sql, [...keys.values()])).map((batch) => [batch.id, batch]));
  return publications.map(({ id }) => byId.get(id) as StoredBatch);
}

export async function listBatches(
  sql: Sql,
  { states, name }: BatchFilter,
  before: Pick<StoredBatch, 'createdAt' | 'key'>,
  limit: number,
): Promise<StoredBatch[]> {
  const pages = await queryBatches(
    sql,
    `SELECT page.* FROM unnest($1::text[]) AS wanted, LATERAL (
       SELECT ${AS_ROW} FROM batches WHERE ($5::text IS NULL OR name = $5) AND state = wanted AND (created_at, key) < ($2, $3)
       ORDER BY created_at DESC, key DESC LIMIT $4
     ) AS page`,
    [states, before.createdAt, before.key, limit, name],
  );
  return newestOf(pages, limit);
}

export async function openBatches(
  sql: Sql,
  keys: readonly number[],
): Promise<{ batch: StoredBatch; defaults: string }[]> {
  if (keys.length === 0) return [];
  const select = `SELECT ${AS_ROW}, defaults FROM batches WHERE ${IS_VISIBLE} AND key = ANY ($1)`;
  const rows = await sql.query<{ row: BatchRow; defaults: string }>(select, [keys]);
  return rows.map(({ row, defaults }) => ({ batch: batchOf(row), defaults }));
}

export async function relabel(sql: Sql, key: number, { name, priority }: BatchLabels): Promise<void> {
  const update =
    'UPDATE batches SET name = coalesce($2, name), priority = coalesce($3, priority) WHERE key = $1';
  await sql.query(update, [key, name, priority]);
}

export function setDueAt(sql: Sql, keys: readonly number[]): Promise<StoredBatch[]> {
  return queryBatches(sql, `${SET_DUE_AT} key = ANY ($1) RETURNING ${AS_ROW}`, [keys]);
}

/** To be run in a transaction. */
export async function wake(sql: Sql, now: number): Promise<number[]> {
  const due = await sql.query<{ key: number }>(
    `SELECT key FROM batches WHERE due_at <= $1 AND (next_run_at <= $1 OR (state = 'cancelled' AND next_run_at IS NOT NULL))
     ORDER BY due_at LIMIT ${WAKE_PARCELS} FOR UPDATE SKIP LOCKED`,
    [now],
  );
  const keys = due.map(({ key }) => key);
  if (keys.length === 0) return keys;
  await wakeParcels(sql, keys, now, Math.ceil(WAKE_PARCELS / keys.length));
  await setDueAt(sql, keys);
  return keys;
}

export async function setState(sql: Sql, key: number, state: string): Promise<void> {
  await sql.query(
    "UPDATE batches SET state = $2, pace = NULL WHERE key = $1 AND state IN ('running', 'paused')",
    [key, state],
  );
  await setDueAt(sql, [key]);
}

export async function saveProgress(sql: Sql, batches: readonly StoredBatch[]): Promise<void> {
  await sql.query(
    `UPDATE batches SET (${PROGRESS_COLUMNS}) = (${PROGRESS_COLUMNS.replace(/\w+/g, 'next.$&')})
     FROM unnest($1::bigint[], $2::text[], $3::int[], $4::int[], $5::int[], $6::int[], $7::int[], $8::text[], $9::text[], $10::text[], $11::bigint[])
       AS next (key, ${PROGRESS_COLUMNS})
     WHERE batches.key = ANY ($1) AND batches.key = next.key`,
    transposed(batches.map((batch) => [batch.key, ...progressValues(batch)])),
  );
}

/** To be run in a transaction. */
export async function removeBatch(sql: Sql, id: string): Promise<void> {
  const [row] = await sql.query<{ key: number }>(
    "UPDATE batches SET state = 'removed', idempotency_key = NULL, due_at = NULL WHERE id = $1 RETURNING key",
    [id],
  );
  await sql.query('DELETE FROM deliveries WHERE key = $1', [row?.key]);
}

export async function discardStaged(sql: Sql, id: string): Promise<void> {
  await sql.query("UPDATE batches SET state = 'removed' WHERE id = $1 AND state = 'staging'", [id]);
}
