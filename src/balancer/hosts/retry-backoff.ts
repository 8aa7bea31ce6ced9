import { backoffMs } from '../../base/index.js';
import type { Settings } from '../../job/index.js';

const FIRST_BACKOFF_MS = 200;
const MAX_BACKOFF_MS = 10_000;

/** The wait before a job's nth retry. */
export function retryBackoffMs({ options }: Settings, retry: number, random: () => number): number {
  const firstMs = options.backoffMs ?? FIRST_BACKOFF_MS;
  return backoffMs(retry, firstMs, options.maxBackoffMs ?? Math.max(firstMs, MAX_BACKOFF_MS), random);
}

/** The longest that all of a job's waits can add up to. */
export function totalBackoffMs(settings: Settings): number {
  let total = 0;
  for (let retry = 1; retry <= settings.retries; retry++) total += retryBackoffMs(settings, retry, () => 1);
  return total;
}
