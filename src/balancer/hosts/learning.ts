// What a response says about a host's limits, and how the host is paced for it.
import type { Clock } from '../../base/index.js';
import type { OriginResponse, ResponseHeaders } from '../../job/index.js';
import { parseHttpDate, type QuotaReading, readQuotas, retryAfterMs } from '../../ratelimit/index.js';
import type { Environment } from '../environment.js';
import type { Host } from './host.js';
import type { Symptom } from './host-health.js';

/** What is read from a response's status and headers. */
export interface Signal {
  readonly quotas: readonly QuotaReading[];
  /** From `Retry-After` and its like. It wins over any reset. */
  readonly askedMs: number | undefined;
  /** The host wants the request later: a 429, or a 403 or 503 that says when. */
  readonly isRefusal: boolean;
  /** It refused for a quota, which is the credential's and not the whole host's. */
  readonly isQuotaSpent: boolean;
}

export const NO_SIGNAL: Signal = { quotas: [], askedMs: undefined, isRefusal: false, isQuotaSpent: false };

export function isOverload(status: number): boolean {
  return status === 503 || status === 529;
}

export function readSignal({ status, headers }: OriginResponse, clock: Clock): Signal {
  const mayRefuse = status === 403 || status === 429;
  const quotas = readQuotas(headers, () => serverNowOf(headers, clock.wall(), !mayRefuse));
  if (!mayRefuse && !isOverload(status)) return quotas.length === 0 ? NO_SIGNAL : { ...NO_SIGNAL, quotas };
  const askedMs = retryAfterMs(headers, clock.wall());
  const isQuotaSpent =
    mayRefuse && (quotas.some(({ remaining }) => remaining < 1) || (status === 403 && askedMs !== undefined));
  return {
    quotas,
    askedMs,
    isQuotaSpent,
    isRefusal: status === 429 || isQuotaSpent || askedMs !== undefined,
  };
}

export interface Answer {
  status: number;
  signal: Signal;
  symptom: Symptom | undefined;
  origin: string;
  credential: string;
  /** Tells one job from another. */
  job: object;
  /** It has a backoff of its own, so only a wait that the host names is asked of jobs too. */
  isDelivery: boolean;
  sentAt: number;
}

export function learn(host: Host, answer: Answer, { clock, limits, onHostPaused }: Environment): void {
  const { status, signal, sentAt } = answer;
  const now = clock.now();
  const askedMs = signal.askedMs === undefined ? undefined : Math.min(signal.askedMs, limits.maxPauseMs);
  host.answered(now - sentAt, now);
  if (!answer.symptom) host.succeeded(now - sentAt, now);

  if (host.quotas || signal.quotas.length > 0 || signal.isQuotaSpent) {
    const gate = host.quotaFor(answer.credential);
    const spentMs = gate.limit.heed(
      signal.quotas,
      signal.isRefusal,
      sentAt,
      now,
      askedMs || limits.maxPauseMs,
    );
    const pauseMs = (signal.isQuotaSpent && askedMs) || spentMs;
    if (signal.isQuotaSpent) gate.limit.pause.extendTo(now + pauseMs);
    gate.wake();
    if (pauseMs > 0) onHostPaused(`${answer.origin}#${answer.credential}`, pauseMs);
    if (signal.isQuotaSpent || (spentMs > 0 && !askedMs)) return;
  }
  if (askedMs) {
    host.pause.extendTo(now + askedMs);
    onHostPaused(answer.origin, askedMs);
    return;
  }
  if (answer.isDelivery) return;
  if (status === 429) host.pace.refused(sentAt, now, host.rule.rate);
  else if (isOverload(status)) {
    // A host that refuses even a lone probe is down, which says nothing of its capacity once it is back.
    if (host.health.isDown && host.running === 0) host.concurrency.lift();
    else host.concurrency.refused(answer.job, sentAt, now);
  }
}

/** `Date` counts whole seconds. Where our own clock falls within its second, ours is the more exact. */
function serverNowOf({ date }: ResponseHeaders, wallNow: number, mayUseOurs: boolean): number {
  const theirs = parseHttpDate(String(date)) ?? wallNow;
  return mayUseOurs && wallNow >= theirs && wallNow < theirs + 1000 ? wallNow : theirs;
}
