// Tells a host that is down from jobs that merely fail. While it is down its backlog waits, one
// request at a time probes it, and failures cost no retries.

import { backoffMs } from '../../base/index.js';
import type { JobError } from '../../job/index.js';
import type { Environment } from '../environment.js';

/**
 * - `unreachable`: no connection could be made
 * - `unavailable`: a 5xx, a reset or a timeout, any of which might be that one URL's fault
 * - `refusing`: a 429, or a 503 with `Retry-After`
 */
export type Symptom = 'unreachable' | 'unavailable' | 'refusing';

export interface Setback {
  symptom: Symptom;
  error: JobError;
  sentAt: number;
  /**
   * - `first`: the job had not failed before
   * - `again`: it had, and the host has served nobody since
   * - `alone`: it keeps failing while the host serves others, so the fault is its own
   */
  history: 'first' | 'again' | 'alone';
  /** A few jobs can spend their own retries, and tell their owner sooner. */
  hasBacklog: boolean;
}

interface Outage {
  since: number;
  probes: number;
  probeAt: number;
}

const FAILURES_TO_OPEN = { unreachable: 3, unavailable: 10 };
const REFUSALS_TO_WRITE_OFF = 6;
const FIRST_PROBE_MS = 250;
const MAX_PROBE_MS = 4000;
/** After this long a verdict is old, and the host gets another probe before more jobs fail. */
const VERDICT_MS = 10_000;
const FORGET_OUTAGE_MS = 30_000;

export class HostHealth {
  /** Lets a job see whether the host has answered anyone since the job last failed. */
  successes = 0;
  #failures = 0;
  #lastFailureAt = 0;
  #outage: Outage | undefined;
  #isProbing = false;
  /** The host still answers, if only with errors, so each job is left to get its own. */
  #hasStoppedSparing = false;
  #refusals: { since: number; rounds: number; lastAt: number } | undefined;
  #verdict: { at: number; error: JobError } | undefined;

  get isDown(): boolean {
    return this.#outage !== undefined;
  }

  /** Probes alternate between a job that has failed and one that has not, in case only some URLs fail. */
  get wantsSameJobAgain(): boolean {
    return (this.#outage?.probes ?? 1) % 2 === 0;
  }

  get readyAt(): number {
    if (!this.#outage) return 0;
    return this.#isProbing ? Number.POSITIVE_INFINITY : this.#outage.probeAt;
  }

  /** Returns whether the request that is starting is the probe. */
  startRequest(): boolean {
    if (this.#outage) this.#isProbing = true;
    return this.#outage !== undefined;
  }

  endProbe(): void {
    this.#isProbing = false;
  }

  /** The error for a job that was waiting when the host was written off. */
  verdictOn(acceptedAt: number, now: number): JobError | undefined {
    const verdict = this.#verdict;
    return verdict && acceptedAt <= verdict.at && now - verdict.at < VERDICT_MS ? verdict.error : undefined;
  }

  succeeded(): void {
    this.successes++;
    this.#failures = 0;
    this.#outage = undefined;
    this.#hasStoppedSparing = false;
    this.#refusals = undefined;
    this.#verdict = undefined;
  }

  failed(setback: Setback, now: number, environment: Environment): void {
    const { symptom, sentAt, history, hasBacklog } = setback;
    if (symptom === 'refusing') {
      this.#refused(setback, now, environment.limits.downAfterMs);
      return;
    }
    if (sentAt - this.#lastFailureAt > FORGET_OUTAGE_MS) {
      this.#failures = 0;
      this.#outage = undefined;
      this.#hasStoppedSparing = false;
    }
    if (symptom === 'unreachable' || history === 'first') this.#failures++;
    this.#lastFailureAt = now;
    if (this.#outage) {
      if (sentAt >= this.#outage.probeAt) this.#probeFailed(this.#outage, setback, now, environment);
      return;
    }
    const convincing = symptom === 'unreachable' || (history === 'again' && !this.#hasStoppedSparing);
    if (hasBacklog && convincing && this.#failures >= FAILURES_TO_OPEN[symptom]) {
      this.#outage = { since: now, probes: 0, probeAt: now + FIRST_PROBE_MS };
    }
  }

  #probeFailed(
    outage: Outage,
    { symptom, error }: Setback,
    now: number,
    { limits, random }: Environment,
  ): void {
    const givesUpAt = outage.since + limits.downAfterMs;
    const probeAt = now + backoffMs(++outage.probes + 1, FIRST_PROBE_MS, MAX_PROBE_MS, random);
    outage.probeAt = now < givesUpAt ? Math.min(probeAt, givesUpAt) : probeAt;
    if (now < givesUpAt) return;
    if (symptom === 'unreachable') this.#writeOff('been down', outage.since, error, now);
    else {
      this.#outage = undefined;
      this.#hasStoppedSparing = true;
    }
  }

  #refused({ error, sentAt, hasBacklog }: Setback, now: number, downAfterMs: number): void {
    this.#outage = undefined;
    this.#refusals ??= { since: now, rounds: 1, lastAt: now };
    const refusals = this.#refusals;
    if (sentAt > refusals.lastAt) refusals.rounds++;
    refusals.lastAt = now;
    if (hasBacklog && refusals.rounds >= REFUSALS_TO_WRITE_OFF && now - refusals.since >= downAfterMs) {
      this.#writeOff('refused every request', refusals.since, error, now);
    }
  }

  #writeOff(state: string, since: number, { code, message }: JobError, now: number): void {
    const seconds = Math.round((now - since) / 1000);
    const verdict = `The host has ${state} for ${seconds} s, past limits.downAfterMs, so its backlog was failed.`;
    this.#verdict = { at: now, error: { code, message: `${verdict} Its last failure: ${message}` } };
  }
}
