// What a request's result says about the job, the host and the worker.

import { STATUS_CODES } from 'node:http';
import type { JobError, OriginResponse, Settings } from '../../job/index.js';
import { retryAfterMs } from '../../ratelimit/index.js';
import type { Environment } from '../environment.js';
import type { Host } from '../hosts/host.js';
import type { Symptom } from '../hosts/host-health.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { Permit } from '../scheduling/permit.js';
import type { FlightResult, Stage } from './flight.js';

export interface Diagnosis {
  error: JobError;
  retryable: boolean;
  symptom: Symptom | undefined;
}

const RETRYABLE_STATUSES = new Set([408, 429, 500, 502, 503, 504]);
/** Answers that may be about who asks. Beside the retryable ones, these can be a worker's doing. */
const REFUSED_STATUSES = new Set([403, 407]);

const UNMET: Record<Stage, string> = {
  connecting: 'No connection was made',
  sent: 'No response came',
  responding: 'The response was not complete',
};

/** Returns undefined for an ok response. */
export function diagnose(
  { response, failure }: FlightResult,
  settings: Settings,
  host: Host,
): Diagnosis | undefined {
  if (failure?.fault === 'timeout') {
    const hasEverAnswered = failure.stage === 'responding' || host.typicalMs !== undefined;
    return {
      error: {
        code: 'timeout',
        message: `${UNMET[failure.stage]} within timeoutMs (${settings.timeoutMs}).`,
      },
      retryable: true,
      symptom: failure.stage !== 'connecting' && hasEverAnswered ? 'unavailable' : 'unreachable',
    };
  }
  if (failure) {
    const { code, message, fault } = failure;
    return {
      error: { code, message },
      retryable: fault !== 'undialled' && fault !== 'permanent',
      symptom: fault === 'unreachable' ? 'unreachable' : fault === 'transient' ? 'unavailable' : undefined,
    };
  }
  const { status } = response;
  if (status < 400) return undefined;
  const retryable = RETRYABLE_STATUSES.has(status);
  const isRefusing = status === 429 || askedPauseMs(response, 0) !== undefined;
  return {
    error: {
      code: 'http_status',
      message: `The server answered ${`${status} ${STATUS_CODES[status] ?? ''}`.trim()}.`,
    },
    retryable,
    symptom: isRefusing ? 'refusing' : retryable ? 'unavailable' : undefined,
  };
}

/** Returns whether a failure is likelier the worker's than the host's. */
export function judgeWorker(
  { comparison }: WorkerPool,
  { worker, host, grantedAt }: Permit,
  { response, failure }: FlightResult,
  diagnosis: Diagnosis | undefined,
  { clock, random }: Environment,
): boolean {
  if (failure?.fault === 'way-out') {
    worker.suspend('broken', failure.message, clock.now(), random);
    return true;
  }
  if (failure?.fault === 'undialled' || failure?.fault === 'stale' || failure?.fault === 'unprocessed')
    return false;
  if (worker.setAside?.cause === 'broken') worker.setAside = undefined;
  if (!comparison) return false;
  host.trials ??= new Map();
  const isRefused = failure ? diagnosis?.error.code === 'connect' : REFUSED_STATUSES.has(response.status);
  if (diagnosis?.retryable || (diagnosis && isRefused))
    return comparison.failed(worker, host.trials, diagnosis.error.message, clock.now());
  if (!failure) comparison.succeeded(worker, host.trials, grantedAt, clock.now());
  return false;
}

/** Updates what is known of the host, and paces it as a response asks. */
export function heed(
  { response, failure }: FlightResult,
  { host, grantedAt }: Permit,
  origin: string,
  { clock, limits, observer, onHostPaused }: Environment,
): void {
  if (failure?.fault === 'timeout') host.timedOut();
  if (failure?.fault === 'permanent') host.health.succeeded();
  if (failure) return;
  const now = clock.now();
  observer.bytesReceived(response.bytes ?? 0);
  host.answered(now - grantedAt, now);
  if (!RETRYABLE_STATUSES.has(response.status)) {
    host.succeeded(now - grantedAt, now);
    return;
  }
  const askedMs = askedPauseMs(response, clock.wall());
  const pauseMs = Math.min(askedMs ?? 0, limits.maxPauseMs);
  if (pauseMs > 0) {
    host.pause.extendTo(now + pauseMs);
    onHostPaused(origin, pauseMs);
  } else if (response.status === 429 && askedMs === undefined)
    host.pace.refused(grantedAt, now, host.rule.rate);
}

function askedPauseMs({ status, headers }: OriginResponse, wallNow: number): number | undefined {
  return status === 429 || status === 503 ? retryAfterMs(headers, wallNow) : undefined;
}
