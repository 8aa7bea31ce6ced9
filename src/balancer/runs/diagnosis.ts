// What a request's result says about the job and the worker.

import { STATUS_CODES } from 'node:http';
import type { ErrorCode, JobError, Settings } from '../../job/index.js';
import type { Fault } from '../../workers/index.js';
import type { Environment } from '../environment.js';
import type { Host } from '../hosts/host.js';
import type { Symptom } from '../hosts/host-health.js';
import { isOverload, type Signal } from '../hosts/learning.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { Permit } from '../scheduling/permit.js';
import type { FlightResult, Stage } from './flight.js';

export interface Diagnosis {
  error: JobError;
  /** Whether another try may fare better. */
  mayPass: boolean;
  /** Whether the job's `retryOn` names the status, which lets even a POST be sent again. */
  hasConsent?: boolean;
  symptom: Symptom | undefined;
}

const DEFAULT_RETRY_ON = [408, 429, 500, 502, 503, 504, 529];
/** Answers that may be about who asks. Beside those that may pass, these can be a worker's doing. */
const REFUSED_STATUSES = new Set([403, 407]);
const WAY_OUT_CODES: ReadonlySet<ErrorCode> = new Set(['connect', 'tls', 'protocol']);
const NOT_THE_WORKERS: ReadonlySet<string> = new Set<Fault>(['stale', 'unprocessed', 'resolver', 'storage']);
const UNMET: Record<Stage, string> = {
  connecting: 'No connection was made',
  sent: 'No response came',
  responding: 'The response was not complete',
};

/** Returns undefined for an ok response. */
export function diagnose(
  { response, failure }: FlightResult,
  signal: Signal,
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
      mayPass: true,
      symptom: failure.stage !== 'connecting' && hasEverAnswered ? 'unavailable' : 'unreachable',
    };
  }
  if (failure) {
    const { code, message, fault } = failure;
    return {
      error: { code, message },
      mayPass: fault !== 'undialled' && fault !== 'permanent',
      symptom:
        fault === 'unreachable' || fault === 'resolver' || failure.mayBeTheHost
          ? 'unreachable'
          : fault === 'transient'
            ? 'unavailable'
            : undefined,
    };
  }
  const { status } = response;
  if (status < 400) return undefined;
  const { retryOn = DEFAULT_RETRY_ON } = settings.options;
  const isQuota = signal.isRefusal && status === 403;
  const mayPass = retryOn.includes(status) || (isQuota && retryOn.includes(429));
  const hasConsent = retryOn !== DEFAULT_RETRY_ON && retryOn.includes(status);
  const isWait = signal.isRefusal || isOverload(status);
  const advice =
    isWait && !settings.idempotent && !hasConsent && !settings.isDelivery
      ? ` The job is not idempotent, so it is only sent again if retryOn names ${status}.`
      : '';
  const said =
    `${status} ${STATUS_CODES[status] ?? ''}`.trim() + (isQuota ? ', since its quota is spent' : '');
  return {
    error: { code: 'http_status', message: `The server answered ${said}.${advice}` },
    mayPass,
    hasConsent,
    symptom: signal.isRefusal
      ? 'refusing'
      : !DEFAULT_RETRY_ON.includes(status)
        ? undefined
        : status >= 502
          ? 'unavailable'
          : 'erring',
  };
}

/** Returns whether a failure is likelier the worker's than the host's. */
export function judgeWorker(
  { comparison }: WorkerPool,
  { worker, host, grantedAt }: Permit,
  { response, failure }: FlightResult,
  signal: Signal,
  diagnosis: Diagnosis | undefined,
  { clock, random }: Environment,
): boolean {
  // Setting it aside stops every host, so a hang-up is first put down to the one host.
  const isUnproven = comparison !== undefined && !worker.hasWorked;
  if (failure?.fault === 'way-out' && (!failure.mayBeTheHost || isUnproven || worker.hungUp(host.name))) {
    worker.suspend('broken', failure.message, clock.now(), random);
    return true;
  }
  // The same host may well be reached by another way out, however final these look.
  const mayBeTheWay = diagnosis !== undefined && WAY_OUT_CODES.has(diagnosis.error.code);
  if (failure && (NOT_THE_WORKERS.has(failure.fault) || (failure.fault === 'undialled' && !mayBeTheWay)))
    return false;
  if (response) worker.gotThrough();
  if (worker.setAside?.cause === 'broken' && failure?.fault !== 'undialled') worker.setAside = undefined;
  if (!comparison || signal.isQuotaSpent) return false;
  host.trials ??= new Map();
  const awaitsIssuer = failure?.fault === 'permanent' && failure.issuerUrl !== undefined;
  const isRefused = failure ? mayBeTheWay && !awaitsIssuer : REFUSED_STATUSES.has(response.status);
  if (diagnosis && (diagnosis.symptom || isRefused)) {
    const blame = comparison.failed(worker, host.trials, diagnosis.error.message, clock.now());
    // A failure that no retry will follow gets the benefit of the doubt.
    return blame === 'worker' || (blame === 'unknown' && failure !== undefined && !diagnosis.mayPass);
  }
  if (!failure) comparison.succeeded(worker, host.trials, grantedAt, clock.now());
  return false;
}
