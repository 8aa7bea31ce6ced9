// Tells a host that is down from jobs that merely fail. While it is down its backlog waits, one
// request at a time probes it, and failures cost no retries. If it stays down it is written off.

import { backoffMs } from '../../base/index.js';
import type { JobError, Settings } from '../../job/index.js';
import { Probes } from '../../ratelimit/index.js';
import type { Environment } from '../environment.js';
import { totalBackoffMs } from './retry-backoff.js';

/**
 * - `unreachable`: no connection could be made, or a host that has never answered let a request time out
 * - `unavailable`: a gateway's error, a reset or a timeout, any of which might be that one URL's fault
 * - `erring`: a 500 or a 408, which is likelier to be
 * - `refusing`: it wants the request later
 */
export type Symptom = 'unreachable' | 'unavailable' | 'erring' | 'refusing';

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
  /** The job cannot be sent again, so there will be no second failure to wait for. */
  isFinal: boolean;
}

/** What tells how long a job would have gone on trying by itself. */
export interface Patience {
  readonly acceptedAt: number;
  readonly settings: Settings;
}

/** An unbroken run of failures. A round is a request that was sent after the one before had failed. */
interface Streak {
  since: number;
  failures: number;
  rounds: number;
  roundEndedAt: number;
  lastAt: number;
  /** `spent`: the host still answers, if only with errors, so each job is left to get its own. */
  outage: { since: number; probes: number } | 'spent' | undefined;
}

interface Verdict {
  since: number;
  at: number;
  /** How long the last failure took. */
  failureMs: number;
  error: JobError;
}

const FAILURES_TO_OPEN = { unreachable: 3, unavailable: 10, erring: 10 };
const ROUNDS_TO_WRITE_OFF = { unreachable: 3, refusing: 6 };
const FIRST_PROBE_MS = 250;
const MAX_PROBE_MS = 4000;
/** After this long a verdict is old, and the host gets another probe before more jobs fail. */
const VERDICT_MS = 10_000;
const FORGET_STREAK_MS = 30_000;

export class HostHealth {
  readonly probes = new Probes('host_down');
  /** Lets a job see whether the host has answered anyone since the job last failed. */
  successes = 0;
  #streak: Streak | undefined;
  #refusals: Streak | undefined;
  #verdict: Verdict | undefined;

  get isDown(): boolean {
    return this.probes.nextAt !== undefined;
  }

  /** Probes alternate between a job that has failed and one that has not, in case only some URLs fail. */
  get wantsSameJobAgain(): boolean {
    const outage = this.#streak?.outage;
    return typeof outage === 'object' && outage.probes % 2 === 0;
  }

  /** The error for a job that was waiting when the host was written off, unless its own retries would last longer. */
  verdictOn({ acceptedAt, settings }: Patience, now: number): JobError | undefined {
    const verdict = this.#verdict;
    if (!verdict || now - verdict.at >= VERDICT_MS) return undefined;
    const ownMs = Math.max(totalBackoffMs(settings), (settings.retries + 0.5) * verdict.failureMs);
    return verdict.at - Math.max(verdict.since, acceptedAt) >= ownMs ? verdict.error : undefined;
  }

  succeeded(): void {
    this.successes++;
    this.probes.nextAt = undefined;
    this.#streak = undefined;
    this.#refusals = undefined;
    this.#verdict = undefined;
  }

  failed(setback: Setback, now: number, environment: Environment): void {
    const { symptom, sentAt, history, hasBacklog } = setback;
    const setting = this.successes > 0 && symptom !== 'erring' ? 'outageMs' : 'downAfterMs';
    const patience = { setting, ms: environment.limits[setting] };
    if (symptom === 'refusing') {
      this.#endStreak();
      this.#refusals = extended(this.#refusals, sentAt, now);
      if (hasBacklog) this.#judge(this.#refusals, symptom, setback, now, patience);
      return;
    }
    if (this.#streak && sentAt - this.#streak.lastAt > FORGET_STREAK_MS) this.#endStreak();
    const streak = extended(this.#streak, sentAt, now);
    this.#streak = streak;
    if (symptom === 'unreachable' || history === 'first') streak.failures++;
    const isConvincing =
      symptom === 'unreachable' || ((history === 'again' || setback.isFinal) && streak.outage !== 'spent');
    if (typeof streak.outage === 'object') {
      if (sentAt >= (this.probes.nextAt ?? 0))
        this.#probeFailed(streak, streak.outage, symptom, now, patience.ms, environment.random);
    } else if (hasBacklog && isConvincing && streak.failures >= FAILURES_TO_OPEN[symptom]) {
      streak.outage = { since: now, probes: 0 };
      this.probes.failed(now + FIRST_PROBE_MS);
    }
    if (symptom === 'unreachable') this.#judge(streak, symptom, setback, now, patience);
  }

  #probeFailed(
    streak: Streak,
    outage: { since: number; probes: number },
    symptom: Symptom,
    now: number,
    patienceMs: number,
    random: () => number,
  ): void {
    const givesUpAt = outage.since + patienceMs;
    const probeAt = now + backoffMs(++outage.probes + 1, FIRST_PROBE_MS, MAX_PROBE_MS, random);
    this.probes.failed(now < givesUpAt ? Math.min(probeAt, givesUpAt) : probeAt);
    if (now < givesUpAt || symptom === 'unreachable') return;
    streak.outage = 'spent';
    this.probes.nextAt = undefined;
  }

  #judge(
    { since, rounds }: Streak,
    symptom: keyof typeof ROUNDS_TO_WRITE_OFF,
    { error, sentAt }: Setback,
    now: number,
    patience: { setting: string; ms: number },
  ): void {
    if (rounds < ROUNDS_TO_WRITE_OFF[symptom] || now - since < patience.ms) return;
    const state = symptom === 'refusing' ? 'refused every request' : 'been down';
    const verdict = `The host has ${state} for ${Math.round((now - since) / 1000)} s, past limits.${patience.setting}, so its backlog was failed.`;
    const message = `${verdict} Its last failure: ${error.message}`;
    this.#verdict = { since, at: now, failureMs: now - sentAt, error: { code: error.code, message } };
  }

  #endStreak(): void {
    this.#streak = undefined;
    this.probes.nextAt = undefined;
  }
}

function extended(streak: Streak | undefined, sentAt: number, now: number): Streak {
  if (!streak)
    return { since: sentAt, failures: 0, rounds: 1, roundEndedAt: now, lastAt: now, outage: undefined };
  const isNewRound = sentAt >= streak.roundEndedAt;
  return { ...streak, lastAt: now, ...(isNewRound && { rounds: streak.rounds + 1, roundEndedAt: now }) };
}
