import { deliveriesOwed, isStale, nextDeliveryAt } from '../delivery-plan.js';
import type { BatchProgress, Channel, Delivery, DeliveryReport } from '../store.js';
import { findBatch, getBatches } from './batches.js';
import type { Database } from './database.js';

const SET_DUE = 'UPDATE deliveries SET due = ? WHERE key = ? AND channel = ?';

export function addOwed(db: Database, progress: BatchProgress, now: number): void {
  for (const { key, channel, receiver } of deliveriesOwed(progress))
    db.sql('INSERT OR IGNORE INTO deliveries VALUES (?, ?, ?, ?)').run(key, channel, receiver, now);
}

export function claim(
  db: Database,
  now: number,
  leaseUntil: number,
  limit: number,
  except: readonly string[],
): Delivery[] {
  const due = db.sql<{ key: number; channel: Channel }>(`
    SELECT key, channel FROM deliveries WHERE due <= ? AND receiver NOT IN (SELECT value FROM json_each(?)) ORDER BY due LIMIT ?`);
  return due.all(now, JSON.stringify(except), limit).flatMap(({ key, channel }) => {
    db.sql(SET_DUE).run(leaseUntil, key, channel);
    return getBatches(db, [key]).map((batch) => ({ batch, channel }));
  });
}

export function record(db: Database, report: DeliveryReport, now: number): void {
  const { key, channel, status } = report;
  const batch = findBatch(db, 'key', key);
  if (!batch || isStale(batch, report)) return;
  const due = nextDeliveryAt(batch, report, now);
  db.sql(`UPDATE batches SET ${channel} = ? WHERE key = ?`).run(JSON.stringify(status), key);
  if (due === undefined) db.sql('DELETE FROM deliveries WHERE key = ? AND channel = ?').run(key, channel);
  else db.sql(SET_DUE).run(due, key, channel);
}
