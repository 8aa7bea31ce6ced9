// Both databases name their columns alike, so one mapping serves the two.
import type { BatchState, CallbackStatus } from '../job/index.js';
import { RESULT_KINDS, type ResultHead, type ResultKind, type StoredBatch } from './store.js';

export const BATCH_COLUMNS =
  'key, id, state, total, succeeded, failed, cancelled, errors, created_at, finished_at, fingerprint, callback';

/** A batch can also be `staging` or `removed`, and is then hidden from all but its uploader and `purge`. */
export const IS_VISIBLE = "state NOT IN ('staging', 'removed')";

export const COUNT_PENDING = `
  SELECT coalesce(sum(total - succeeded - failed - cancelled) FILTER (WHERE state <> 'staging'), 0) AS published,
         coalesce(sum(total) FILTER (WHERE state = 'staging'), 0) AS staged
  FROM batches WHERE finished_at IS NULL AND state <> 'removed'`;

export const FIND_REMOVED = "SELECT key FROM batches WHERE state = 'removed' LIMIT 1";

/** A batch outlives its retention while its callback is still being tried. */
export const FIND_EXPIRED = 'SELECT id FROM batches WHERE finished_at < $1 AND callback_due IS NULL LIMIT 1';

export interface BatchRow {
  key: number;
  id: string;
  state: BatchState;
  total: number;
  succeeded: number;
  failed: number;
  cancelled: number;
  errors: string;
  created_at: number;
  finished_at: number | null;
  fingerprint: string | null;
  callback: string | null;
}

export function batchOf({
  created_at,
  finished_at,
  fingerprint,
  errors,
  callback,
  ...rest
}: BatchRow): StoredBatch {
  return {
    ...rest,
    errors: JSON.parse(errors),
    createdAt: created_at,
    finishedAt: finished_at ?? undefined,
    fingerprint: fingerprint ?? undefined,
    callback: callback === null ? undefined : JSON.parse(callback),
  };
}

/** In the order state, total, succeeded, failed, cancelled, errors, finished_at, callback_due, key. */
export function progressValues(batch: StoredBatch): (string | number | null)[] {
  const { state, total, succeeded, failed, cancelled, errors, finishedAt = null, callback, key } = batch;
  const callbackDue = callback ? finishedAt : null;
  return [state, total, succeeded, failed, cancelled, JSON.stringify(errors), finishedAt, callbackDue, key];
}

export function newCallback(url: string | undefined): string | null {
  return url === undefined
    ? null
    : JSON.stringify({ url, state: 'pending', attempts: 0 } satisfies CallbackStatus);
}

export type HeadRow = [seq: number, index: number, kind: number, size: number];

export function headOf([seq, index, kind, size]: HeadRow): ResultHead {
  return { seq, index, kind: RESULT_KINDS[kind] as ResultKind, size };
}

/** The leading results that fit in `maxBytes`, and always at least one. */
export function headsWithin(heads: readonly ResultHead[], maxBytes: number): ResultHead[] {
  let bytes = 0;
  const end = heads.findIndex(({ size }, at) => {
    bytes += size;
    return at > 0 && bytes > maxBytes;
  });
  return heads.slice(0, end < 0 ? undefined : end);
}
