// Both databases name their columns alike, so one mapping serves the two.
import type { BatchState, CallbackStatus, Priority } from '../job/index.js';
import { RESULT_KINDS, type ResultHead, type ResultKind, type StoredBatch } from './store.js';

export const BATCH_COLUMNS =
  'key, id, state, name, priority, total, succeeded, failed, cancelled, errors, created_at, finished_at, fingerprint, callback';

/** A batch can also be `staging` or `removed`, and is then hidden from all but its uploader and `purge`. */
export const IS_VISIBLE = "state NOT IN ('staging', 'removed')";

/** Triggers keep the totals, so that a count does not grow with the batches. */
export const COUNT_PENDING =
  'SELECT CAST(sum(published) AS bigint) AS published, CAST(sum(staged) AS bigint) AS staged FROM pending';

/** To be run whenever a batch's parcels or state have changed. A cancelled batch's jobs are all overdue. */
export const SET_DUE_AT = `
  UPDATE batches SET due_at = CASE
    WHEN finished_at IS NOT NULL THEN NULL
    WHEN state = 'cancelled' THEN 0
    ELSE created_at + (SELECT min(due_ms) FROM parcels WHERE batch = key AND due_ms IS NOT NULL) END
  WHERE ${IS_VISIBLE} AND`;

/** One look for overdue parcels goes through this many batches, since some have all of theirs claimed. */
export const OVERDUE_BATCHES = 1000;

export const NEXT_DUE_AT = 'SELECT min(due_at) AS at FROM batches WHERE due_at IS NOT NULL';

export const FIND_REMOVED = "SELECT key FROM batches WHERE state = 'removed' LIMIT 1";

/** A batch outlives its retention while its callback is still being tried. */
export const FIND_EXPIRED = 'SELECT id FROM batches WHERE finished_at < $1 AND callback_due IS NULL LIMIT 1';

export interface BatchRow {
  key: number;
  id: string;
  state: BatchState;
  name: string | null;
  priority: Priority;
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

export function openedBatchOf({ defaults, ...row }: BatchRow & { defaults: string }): {
  batch: StoredBatch;
  defaults: string;
} {
  return { batch: batchOf(row), defaults };
}

export function batchOf({
  name,
  created_at,
  finished_at,
  fingerprint,
  errors,
  callback,
  ...rest
}: BatchRow): StoredBatch {
  return {
    ...rest,
    name: name || undefined,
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

export const RULES_SQL = {
  list: 'SELECT kind, pattern, settings FROM rules ORDER BY kind, pattern',
  save: 'INSERT INTO rules VALUES ($1, $2, $3) ON CONFLICT (kind, pattern) DO UPDATE SET settings = excluded.settings',
  remove: 'DELETE FROM rules WHERE kind = $1 AND pattern = $2 RETURNING kind',
};
