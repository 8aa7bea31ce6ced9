import { isoTime } from '../base/index.js';
import { type BatchStatus, detailed, showAddress } from '../job/index.js';
import { pendingJobs, resultCount, type StoredBatch, timeFor } from '../store/index.js';

export function statusOf(batch: StoredBatch, now: number): BatchStatus {
  const { id, state, name, priority, total, succeeded, failed, cancelled, errors, statuses, callback, push } =
    batch;
  const pending = total - resultCount(batch);
  const nextRunAt = state === 'cancelled' ? undefined : batch.nextRunAt;
  const etaMs = state === 'running' ? timeFor(pending, batch.pace, now) : undefined;
  return {
    id,
    state,
    name,
    priority,
    columns: batch.columns,
    total,
    pending,
    succeeded,
    failed,
    cancelled,
    errors: failed > 0 ? errors : undefined,
    statuses: Object.keys(statuses).length > 0 ? statuses : undefined,
    files: batch.files || undefined,
    etaMs: etaMs === undefined ? undefined : Math.max(etaMs, (nextRunAt ?? now) - now),
    nextRunAt: timeOf(nextRunAt),
    createdAt: isoTime(batch.createdAt),
    finishedAt: timeOf(batch.finishedAt),
    callback: callback && { ...callback, url: showAddress(callback.url) },
    push: push && {
      ...push,
      url: showAddress(push.url),
      state: push.delivered === total ? 'delivered' : push.state,
    },
  };
}

/** A job that waits for a retry is alone in its parcel. */
export function retryIn(jobs: string): BatchStatus['nextRetry'] {
  const [first] = pendingJobs({ jobs, pending: 1 });
  const progress = first && detailed(first.spec).progress;
  return progress && { index: first.index, attempts: progress.attempts, lastFailure: progress.lastFailure };
}

function timeOf(time: number | undefined): string | undefined {
  return time === undefined ? undefined : isoTime(time);
}
