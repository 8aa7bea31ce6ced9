import { type BatchStatus, showAddress } from '../job/index.js';
import { resultCount, type StoredBatch } from '../store/index.js';

export function statusOf(batch: StoredBatch): BatchStatus {
  const {
    id,
    state,
    name,
    priority,
    total,
    succeeded,
    failed,
    cancelled,
    errors,
    createdAt,
    finishedAt,
    callback,
  } = batch;
  return {
    id,
    state,
    name,
    priority,
    total,
    pending: total - resultCount(batch),
    succeeded,
    failed,
    cancelled,
    errors: failed > 0 ? errors : undefined,
    createdAt: new Date(createdAt).toISOString(),
    finishedAt: finishedAt === undefined ? undefined : new Date(finishedAt).toISOString(),
    callback: callback && { ...callback, url: showAddress(callback.url) },
  };
}
