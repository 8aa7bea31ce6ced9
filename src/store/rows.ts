// Both databases name their columns alike, so one mapping serves the two.
import type { BatchState, CallbackStatus, Priority, PushStatus } from '../job/index.js';
import {
  type Publication,
  RESULT_KINDS,
  type ResultHead,
  type ResultKind,
  type StoredBatch,
} from './store.js';

/** They are read as one JSON array, which V8 takes apart faster than SQLite's driver makes an object. */
export const BATCH_COLUMNS =
  'key, id, state, name, priority, columns, total, succeeded, failed, cancelled, files, errors, statuses, pace, next_run_at, created_at, finished_at, fingerprint, callback, push';

export type BatchRow = [
  key: number,
  id: string,
  state: BatchState,
  name: string | null,
  priority: Priority,
  columns: string | null,
  total: number,
  succeeded: number,
  failed: number,
  cancelled: number,
  files: number,
  errors: string,
  statuses: string,
  pace: string | null,
  nextRunAt: number | null,
  createdAt: number,
  finishedAt: number | null,
  fingerprint: string | null,
  callback: string | null,
  push: string | null,
];

export function batchOf(row: BatchRow): StoredBatch {
  return {
    key: row[0],
    id: row[1],
    state: row[2],
    name: row[3] || undefined,
    priority: row[4],
    columns: parsed(row[5]),
    total: row[6],
    succeeded: row[7],
    failed: row[8],
    cancelled: row[9],
    files: row[10],
    errors: counts(row[11]),
    statuses: counts(row[12]),
    pace: parsed(row[13]),
    nextRunAt: row[14] ?? undefined,
    createdAt: row[15],
    finishedAt: row[16] ?? undefined,
    fingerprint: row[17] ?? undefined,
    callback: parsed(row[18]),
    push: parsed(row[19]),
  };
}

function counts(json: string): Record<string, number> {
  return json === '{}' ? {} : JSON.parse(json);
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
