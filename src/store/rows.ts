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
