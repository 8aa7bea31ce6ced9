// Both databases name their columns alike, so one mapping serves the two.
import type { BatchState, CallbackStatus, Priority, PushStatus } from '../job/index.js';
import {
  type Publication,
  RESULT_KINDS,
  type ResultHead,
  type ResultKind,
  type StoredBatch,
} from './store.js';

export const BATCH_COLUMNS =
  'key, id, state, name, priority, columns, total, succeeded, failed, cancelled, files, errors, statuses, pace, next_run_at, created_at, finished_at, fingerprint, callback, push';

/** A batch can also be `staging` or `removed`, and is then hidden from all but its uploader and `purge`. */
export const IS_VISIBLE = "state NOT IN ('staging', 'removed')";

/** Triggers keep the totals, so that a count does not grow with the batches. */
export const COUNT_PENDING =
  'SELECT CAST(sum(published) AS bigint) AS published, CAST(sum(staged) AS bigint) AS staged, CAST(sum(sleeping) AS bigint) AS sleeping FROM pending';

const WAKE_TIMES = `
  SELECT created_at + (SELECT min(wake_ms) FROM sleeping WHERE batch = key AND wake_ms IS NOT NULL) AS at
  UNION ALL SELECT (SELECT min(wake_at) FROM sleeping WHERE batch = key AND wake_at IS NOT NULL)`;
const FIRST_DEADLINE =
  'SELECT created_at + (SELECT min(due_ms) FROM parcels WHERE batch = key AND due_ms IS NOT NULL)';

/** To be run whenever a batch's parcels or state have changed. A cancelled batch's jobs are all overdue. */
export const SET_DUE_AT = `
  UPDATE batches SET
    next_run_at = CASE WHEN finished_at IS NULL THEN (SELECT min(at) FROM (${WAKE_TIMES}) AS times) END,
    due_at = CASE
      WHEN finished_at IS NOT NULL THEN NULL
      WHEN state = 'cancelled' THEN 0
      ELSE (SELECT min(at) FROM (${WAKE_TIMES} UNION ALL ${FIRST_DEADLINE}) AS times) END
  WHERE ${IS_VISIBLE} AND`;

/** One step wakes up to this many parcels, and as many batches. */
export const WAKE_PARCELS = 500;

/** One look for overdue parcels goes through this many batches, since some have all of theirs claimed. */
export const OVERDUE_BATCHES = 1000;

export const NEXT_DUE_AT = 'SELECT min(due_at) AS at FROM batches WHERE due_at IS NOT NULL';

export const FIND_REMOVED = "SELECT key FROM batches WHERE state = 'removed' AND files = 0 LIMIT 1";

export const FILES_SQL = {
  findRemoved: "SELECT id FROM batches WHERE state = 'removed' AND files > 0 LIMIT 1",
  forget: 'UPDATE batches SET files = 0 WHERE id = $1',
};

/** A batch outlives its retention while it owes a delivery. */
export const FIND_EXPIRED = `
  SELECT id FROM batches WHERE finished_at < $1 AND ${IS_VISIBLE}
  AND (SELECT key FROM deliveries WHERE deliveries.key = batches.key LIMIT 1) IS NULL LIMIT 1`;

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
  columns: string | null;
  files: number;
  errors: string;
  statuses: string;
  pace: string | null;
  next_run_at: number | null;
  created_at: number;
  finished_at: number | null;
  fingerprint: string | null;
  callback: string | null;
  push: string | null;
}

export function openedBatchOf({ defaults, ...row }: BatchRow & { defaults: string }): {
  batch: StoredBatch;
  defaults: string;
} {
  return { batch: batchOf(row), defaults };
}

export function batchOf(row: BatchRow): StoredBatch {
  const { key, id, state, priority, total, succeeded, failed, cancelled } = row;
  return {
    key,
    id,
    state,
    name: row.name || undefined,
    priority,
    total,
    succeeded,
    failed,
    cancelled,
    columns: parsed(row.columns),
    files: row.files,
    errors: JSON.parse(row.errors),
    statuses: JSON.parse(row.statuses),
    pace: parsed(row.pace),
    nextRunAt: row.next_run_at ?? undefined,
    createdAt: row.created_at,
    finishedAt: row.finished_at ?? undefined,
    fingerprint: row.fingerprint ?? undefined,
    callback: parsed(row.callback),
    push: parsed(row.push),
  };
}

function parsed<Value>(json: string | null): Value | undefined {
  return json === null ? undefined : JSON.parse(json);
}

type Values = (string | number | null)[];

export const PROGRESS_COLUMNS =
  'state, total, succeeded, failed, cancelled, files, errors, statuses, pace, finished_at';

export function progressValues(batch: StoredBatch): Values {
  const { state, total, succeeded, failed, cancelled, errors, statuses, pace, finishedAt = null } = batch;
  const counts = [total, succeeded, failed, cancelled, batch.files];
  return [
    state,
    ...counts,
    JSON.stringify(errors),
    JSON.stringify(statuses),
    pace ? JSON.stringify(pace) : null,
    finishedAt,
  ];
}

export const PUBLISHED_COLUMNS =
  'created_at, defaults, callback, push, idempotency_key, fingerprint, name, priority, columns';

export function publishedValues(publication: Publication): Values {
  const { now, defaults, callbackUrl, resultsUrl, idempotency, name, priority, columns } = publication;
  const untried = { state: 'pending', attempts: 0 } as const;
  return [
    now,
    JSON.stringify(defaults),
    callbackUrl ? JSON.stringify({ url: callbackUrl, ...untried } satisfies CallbackStatus) : null,
    resultsUrl ? JSON.stringify({ url: resultsUrl, ...untried, delivered: 0 } satisfies PushStatus) : null,
    idempotency?.key ?? null,
    idempotency?.fingerprint ?? null,
    name ?? null,
    priority ?? 'normal',
    columns ? JSON.stringify(columns) : null,
  ];
}

/** One page from the pages of several states. */
export function newestOf(batches: StoredBatch[], limit: number): StoredBatch[] {
  return batches.sort((a, b) => b.createdAt - a.createdAt || b.key - a.key).slice(0, limit);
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
