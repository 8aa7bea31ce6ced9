import { deliveriesOwed, isStale, nextDeliveryAt } from '../delivery-plan.js';
import { type BatchRow, batchOf } from '../rows.js';
import type { BatchProgress, Channel, Delivery, DeliveryReport } from '../store.js';
import { AS_ROW, selectBatches } from './batches.js';
import { columnsOf } from './columns.js';
import type { Sql } from './database.js';

export async function addOwed(sql: Sql, progress: readonly BatchProgress[], now: number): Promise<void> {
  const owed = progress.flatMap(deliveriesOwed);
  if (owed.length === 0) return;
  await sql.query(
    'INSERT INTO deliveries SELECT *, $1::bigint FROM unnest($2::bigint[], $3::text[], $4::text[]) ON CONFLICT DO NOTHING',
    [now, ...columnsOf(owed, 'key', 'channel', 'receiver')],
  );
}

export async function claim(
  sql: Sql,
  now: number,
  leaseUntil: number,
  limit: number,
  except: readonly string[],
): Promise<Delivery[]> {
  const rows = await sql.query<{ row: BatchRow; channel: Channel }>(
    `WITH claimed AS (
       UPDATE deliveries SET due = $2 WHERE (key, channel) IN (
         SELECT key, channel FROM deliveries WHERE due <= $1 AND receiver <> ALL ($4) ORDER BY due LIMIT $3 FOR UPDATE SKIP LOCKED
       ) RETURNING key, channel
     ) SELECT channel, ${AS_ROW} FROM claimed JOIN batches USING (key)`,
    [now, leaseUntil, limit, except],
  );
  return rows.map(({ row, channel }) => ({ batch: batchOf(row), channel }));
}

/** To be run in a transaction. The lock on the batch keeps a commit from adding results unseen. */
export async function record(sql: Sql, report: DeliveryReport, now: number): Promise<void> {
  const { key, channel, status } = report;
  const [batch] = await selectBatches(sql, 'key = $1 FOR UPDATE', key);
  if (!batch || isStale(batch, report)) return;
  await sql.query(
    `WITH reported AS (UPDATE batches SET ${channel} = $3 WHERE key = $1),
     ended AS (DELETE FROM deliveries WHERE key = $1 AND channel = $2 AND $4::bigint IS NULL)
     UPDATE deliveries SET due = $4 WHERE key = $1 AND channel = $2 AND $4 IS NOT NULL`,
    [key, channel, JSON.stringify(status), nextDeliveryAt(batch, report, now)],
  );
}
