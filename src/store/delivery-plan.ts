// When a batch owes its receivers something, apart from any SQL.
import { isDeepStrictEqual } from 'node:util';
import { targetOf } from '../job/index.js';
import {
  type BatchProgress,
  type Channel,
  type DeliveryReport,
  resultCount,
  type StoredBatch,
} from './store.js';

/** What a batch owes its receivers once it has made this progress, by the origin that each goes to. */
export function deliveriesOwed({
  batch,
  results,
}: BatchProgress): { key: number; channel: Channel; receiver: string }[] {
  if (!batch.callback && !batch.push) return [];
  const isOwed = { callback: batch.finishedAt !== undefined, push: results.length > 0 };
  return (['callback', 'push'] as const).flatMap((channel) => {
    const status = batch[channel];
    return status?.state === 'pending' && isOwed[channel]
      ? { key: batch.key, channel, receiver: targetOf(status.url).origin }
      : [];
  });
}

export function isStale(batch: StoredBatch, { channel, before }: DeliveryReport): boolean {
  return !isDeepStrictEqual(batch[channel], before);
}

/** When a delivery is next due, if it is. `batch` is as it stands now. */
export function nextDeliveryAt(
  batch: StoredBatch,
  { status, nextAt }: DeliveryReport,
  now: number,
): number | undefined {
  const isBehind =
    status.state === 'pending' && 'delivered' in status && status.delivered < resultCount(batch);
  return nextAt ?? (isBehind ? now : undefined);
}
