// What an exchange's result says about the job, the host and the worker.
import { STATUS_CODES } from 'node:http';
import type { JobError, OriginResponse } from '../../job/index.js';
import { retryAfterMs } from '../../ratelimit/index.js';
import type { Failure } from '../../workers/index.js';
import type { Environment } from '../environment.js';
import type { Symptom } from '../hosts/host-health.js';
import type { Permit } from '../scheduling/permit.js';

export interface Diagnosis {
  error: JobError;
  retryable: boolean;
  symptom: Symptom | undefined;
}

const RETRYABLE_STATUSES = new Set([408, 429, 500, 502, 503, 504]);

export function diagnoseFailure({ code, message, fault }: Failure): Diagnosis {
  return {
    error: { code, message },
    retryable: fault !== 'undialled' && fault !== 'permanent',
    symptom: fault === 'unreachable' ? 'unreachable' : fault === 'transient' ? 'unavailable' : undefined,
  };
}

export function diagnoseTimeout(timeoutMs: number, connected: boolean): Diagnosis {
  const stage = connected ? 'The response was not complete' : 'No connection was made';
  return {
    error: { code: 'timeout', message: `${stage} within timeoutMs (${timeoutMs}).` },
    retryable: true,
    symptom: connected ? 'unavailable' : 'unreachable',
  };
}

/** Also paces the host as the response asks. Returns undefined for an ok response. */
export function heedResponse(
  { status, headers }: OriginResponse,
  { host, grantedAt }: Permit,
  origin: string,
  now: number,
  { clock, limits, onHostPaused }: Environment,
): Diagnosis | undefined {
  const retryable = RETRYABLE_STATUSES.has(status);
  host.answered(now);
  if (!retryable) host.succeeded(now - grantedAt, now);
  if (status < 400) return undefined;

  const askedMs = status === 429 || status === 503 ? retryAfterMs(headers, clock.wall()) : undefined;
  const pauseMs = Math.min(askedMs ?? 0, limits.maxPauseMs);
  if (pauseMs > 0) {
    host.pauseUntil(now + pauseMs);
    onHostPaused(origin, pauseMs);
  } else if (status === 429 && askedMs === undefined) host.slowDown(grantedAt, now);

  const refusing = status === 429 || askedMs !== undefined;
  const message = `The server answered ${`${status} ${STATUS_CODES[status] ?? ''}`.trim()}.`;
  return {
    error: { code: 'http_status', message },
    retryable,
    symptom: refusing ? 'refusing' : retryable ? 'unavailable' : undefined,
  };
}
