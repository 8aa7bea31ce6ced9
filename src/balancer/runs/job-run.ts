// A job's life. It runs in rounds: the candidates of a round race, at once or staggered, and only
// when all have failed is a retry spent on another round. A job with one URL is a race of one.

import { NEVER, type Timer } from '../../base/index.js';
import { deadlineError, type Job, type JobError, type Settings, showAddress } from '../../job/index.js';
import type { RequestKind } from '../environment.js';
import type { Host } from '../hosts/host.js';
import { retryBackoffMs } from '../hosts/retry-backoff.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { Group, Ticket } from '../scheduling/flow.js';
import { Attempt, type AttemptEnd, type AttemptOwner } from './attempt.js';
import type { FileDestination, RunContext, Submission, Tally } from './context.js';
import { raceEntry, raceFailure } from './race-report.js';
import { ReplyChannel } from './reply-channel.js';

/** So that a host that tells one job to wait for ever still ends it. */
const MAX_FREE_WAITS = 5;
/** A stored job spends any longer wait for a retry in the store. */
const MAX_HELD_WAIT_MS = 3000;
/** For `hedgeAfterMs: "auto"` in a race, until the host's p95 is known. */
const UNKNOWN_P95_MS = 500;

export const CANCELLED: JobError = { code: 'cancelled', message: 'The job was cancelled.' };

export class JobRun implements AttemptOwner {
  readonly reply: ReplyChannel = new ReplyChannel(this);
  readonly settings: Settings;
  readonly pool: WorkerPool;
  readonly group: Group;
  readonly backlog: Ticket['backlog'];
  readonly acceptedAt: number;
  readonly #job: Job;
  readonly #submission: Submission;
  readonly #context: RunContext;
  readonly #candidates: Attempt[];
  /** The candidates of this round that have yet to begin. */
  #unbegun: Attempt[] | undefined;
  #duplicate: Attempt | undefined;
  #deadline: Timer | undefined;
  /** For the next candidate, the duplicate, or the next round. */
  #timer: Timer | undefined;
  #startedAt: number | undefined;
  #requests: number;
  #inFlight = 0;
  #retriesSpent: number;
  #freeWaits: number;

  constructor(job: Job, pool: WorkerPool, submission: Submission, context: RunContext) {
    this.settings = job.settings;
    this.pool = pool;
    this.group = submission.group ?? context.callers;
    this.backlog = submission.backlog;
    this.acceptedAt = submission.acceptedAt;
    this.#job = job;
    this.#requests = job.progress?.attempts ?? 0;
    this.#retriesSpent = job.progress?.retriesSpent ?? 0;
    this.#freeWaits = job.progress?.freeWaits ?? 0;
    this.#submission = submission;
    this.#context = context;
    this.#candidates = Array.isArray(job.target)
      ? job.target.map((address) => new Attempt(address, this, context))
      : [new Attempt(job.target, this, context)];
  }

  start(): void {
    if (!this.#submission.group) this.#count('callers', 1);
    const { clock } = this.#context.environment;
    const { progress } = this.#job;
    if (this.settings.deadlineMs !== undefined) {
      const deadline = this.acceptedAt + this.settings.deadlineMs;
      if (deadline <= clock.now()) {
        this.#expire();
        return;
      }
      this.#deadline = clock.at(deadline, () => this.#expire());
    }
    if (!progress) this.#beginRound(this.#candidates, 'first', false);
    else
      this.#after(this.acceptedAt + progress.retryMs - clock.now(), () =>
        this.#beginRound(this.#candidates, 'retry', false),
      );
  }

  /** Instead of `start`, for a job that has done its waiting in a bundle. */
  startAtGate(host: Host): void {
    this.#first.beginAtGate(host);
  }

  /** Where the gate's answer for a job that started there is to go. */
  get ticket(): Ticket {
    return this.#first;
  }

  get destination(): FileDestination | undefined {
    return this.#submission.destination;
  }

  get isWithdrawn(): boolean {
    return this.#submission.isWithdrawn === true;
  }

  slotOf(attempt: Attempt): number {
    return attempt === this.#duplicate ? 1 : this.#candidates.indexOf(attempt);
  }

  cancel(): void {
    this.#settle(this.#first, { error: CANCELLED });
  }

  onRequestStart(attempt: Attempt, kind: RequestKind, now: number): Promise<boolean> | undefined {
    this.#context.environment.observer.requestStarted(this.pool.name, kind);
    if (kind !== 'redirect') this.#requests++;
    if (this.#inFlight++ === 0) this.#count('running', 1);
    if (this.#startedAt === undefined) {
      this.#startedAt = now;
      if (!this.#job.progress) attempt.host?.retryBudget.jobStarted();
      if (this.#candidates.length === 1) this.#planDuplicate(now);
    }
    return this.#submission.beforeRequest?.();
  }

  onRequestEnd(attempt: Attempt, wasHeldBack = false): void {
    if (wasHeldBack) this.#requests--;
    else if (!this.settings.idempotent && attempt.isRepeatable) this.#submission.onRepeatable?.();
    if (--this.#inFlight === 0) this.#count('running', -1);
  }

  onAttemptEnd(attempt: Attempt, end: AttemptEnd): void {
    if (!end.error || (this.#candidates.length === 1 && !end.retryable)) {
      this.#settle(attempt, end);
      return;
    }
    if (this.#retriesSpent > 0 && end.retryable && !end.excuse && !end.waitMs)
      attempt.host?.retryBudget.retryFailed();
    if (this.#unbegun?.length) {
      this.#beginNext('race', false);
      return;
    }
    const duplicate = this.#duplicate;
    if (duplicate?.isActive && duplicate.worker) return;
    if (this.#candidates.some(({ isActive }) => isActive)) return;
    duplicate?.dispose();
    this.#duplicate = undefined;
    this.#retryOrFail();
  }

  get #first(): Attempt {
    return this.#candidates[0] as Attempt;
  }

  get #lastFailure(): string | undefined {
    return this.#first.lastFailure?.error?.message ?? this.#job.progress?.lastFailure;
  }

  /** Over all its stays in memory. */
  get #firstStartedAt(): number | undefined {
    const startedMs = this.#job.progress?.startedMs;
    return startedMs === undefined ? this.#startedAt : this.acceptedAt + startedMs;
  }

  #beginRound(candidates: Attempt[], kind: RequestKind, atFront: boolean): void {
    if (candidates.length === 1) {
      candidates[0]?.begin(kind, atFront);
      return;
    }
    this.#unbegun = [...candidates];
    this.#beginNext(kind, atFront);
  }

  #beginNext(kind: RequestKind, atFront: boolean): void {
    this.#timer?.cancel();
    const candidate = this.#unbegun?.shift();
    const remaining = this.#unbegun?.length;
    candidate?.begin(kind, atFront);
    // A candidate that failed on the spot has already begun the next.
    if (!remaining || this.#unbegun?.length !== remaining || this.reply.settled) return;
    const { hedgeAfterMs } = this.settings;
    if (hedgeAfterMs === undefined) {
      this.#beginNext('race', atFront);
      return;
    }
    const delayMs = hedgeAfterMs === 'auto' ? (candidate?.host?.latency.p95 ?? UNKNOWN_P95_MS) : hedgeAfterMs;
    this.#after(delayMs, () => this.#beginNext('hedge', true));
  }

  #planDuplicate(now: number): void {
    const { hedgeAfterMs, idempotent } = this.settings;
    const { host } = this.#first;
    if (hedgeAfterMs === undefined || !idempotent || !host) return;
    if (hedgeAfterMs !== 'auto') {
      this.#after(hedgeAfterMs, () => this.#beginDuplicate());
      return;
    }
    host.hedgeBudget.jobStarted();
    const p95 = host.latency.p95;
    if (p95 === undefined) return;
    const consider = (isWellOverdue: boolean): void => {
      if (this.#first.phase === 'running' && host.hedgeBudget.trySpend(isWellOverdue)) this.#beginDuplicate();
      else
        this.#after(Math.max(1, p95, (this.#context.environment.clock.now() - now) / 2), () =>
          consider(true),
        );
    };
    this.#after(p95, () => consider(false));
  }

  #beginDuplicate(): void {
    this.#duplicate = new Attempt(this.#first.address, this, this.#context);
    this.#duplicate.begin('hedge', true, this.#first.worker);
  }

  #retryOrFail(): void {
    this.#timer?.cancel();
    const hopeful = this.#candidates.filter(({ end }) => end?.retryable);
    const { random, clock, limits } = this.#context.environment;
    const now = clock.now();
    const isInOutage = this.settings.retries > 0 && hopeful.every(({ end }) => end?.excuse === 'outage');
    const ownMs = isInOutage ? this.#ownBackoffMs() : NEVER;
    const staysInLine = ownMs <= MAX_HELD_WAIT_MS;
    // The host cannot write off a job that sleeps in the store, so that job keeps the time itself.
    const isSpared = staysInLine || (isInOutage && now - (this.#firstStartedAt ?? now) < limits.outageMs);
    if (hopeful.length === 0 || (!isSpared && this.#retriesSpent >= this.settings.retries)) {
      this.#fail();
      return;
    }
    if (staysInLine) {
      // The host's own probing sets the pace.
      const rejoin = (): void =>
        this.#beginRound(hopeful, 'retry', hopeful[0]?.host?.health.wantsSameJobAgain ?? false);
      if (ownMs > 0) this.#after(ownMs, rejoin);
      else rejoin();
      return;
    }
    const isFree = isSpared || (this.#freeWaits < MAX_FREE_WAITS && hopeful.every(({ end }) => end?.excuse));
    if (isFree) this.#freeWaits++;
    else this.#retriesSpent++;
    const backoffMs = Math.max(
      retryBackoffMs(this.settings, this.#retriesSpent + this.#freeWaits, random),
      Math.min(...hopeful.map(({ end }) => end?.waitMs ?? 0)),
    );
    const retryAt = Math.max(
      now + backoffMs,
      Math.min(...hopeful.map(({ host }) => host?.pause.until ?? now)),
    );
    const isLong = this.#submission.isStored && retryAt - now > MAX_HELD_WAIT_MS;
    const retry = (): void => {
      // The budget is for retries that nobody asked for.
      const isOwed = isFree || this.settings.options.retries !== undefined;
      const affordable = hopeful.filter(({ host }) => isOwed || host?.retryBudget.allowsRetry);
      if (affordable.length === 0)
        this.#fail(" It was not tried again, because so many of this host's retries have failed.");
      else if (isLong) this.#postpone(retryAt);
      // A job that was told to wait has had its turn in the queue already.
      else this.#beginRound(affordable, 'retry', isFree);
    };
    this.#after(isLong ? 0 : backoffMs, retry);
  }

  /** A job that names its backoff is never sent sooner, not even as a probe. */
  #ownBackoffMs(): number {
    if (this.settings.options.backoffMs === undefined) return 0;
    return retryBackoffMs(
      this.settings,
      this.#retriesSpent + this.#freeWaits + 1,
      this.#context.environment.random,
    );
  }

  #postpone(retryAt: number): void {
    const startedAt = this.#firstStartedAt;
    const progress = {
      attempts: this.#requests,
      retriesSpent: this.#retriesSpent,
      freeWaits: this.#freeWaits,
      startedMs: startedAt === undefined ? undefined : Math.round(startedAt - this.acceptedAt),
      retryMs: Math.ceil(retryAt - this.acceptedAt),
      lastFailure: this.#lastFailure,
    };
    this.#release();
    this.reply.send({ url: showAddress(this.#first.address), attempts: this.#requests, progress });
  }

  #fail(remark = ''): void {
    const end = Array.isArray(this.#job.target)
      ? { error: raceFailure(this.#candidates), response: this.#first.end?.response }
      : (this.#first.end as AttemptEnd);
    const { code, message } = end.error as JobError;
    this.#settle(this.#first, { ...end, error: { code, message: message + remark } });
  }

  #expire(): void {
    const { code, message } = deadlineError(this.#job);
    const last = this.#lastFailure;
    this.#settle(this.#first, {
      error: { code, message: last ? `${message} Its last failure: ${last}` : message },
    });
  }

  #count(what: keyof Tally, change: number): void {
    if (!this.settings.isDelivery) this.#context.tally[what] += change;
  }

  #after(delayMs: number, action: () => void): void {
    const { clock } = this.#context.environment;
    this.#timer = clock.at(clock.now() + delayMs, action);
  }

  #release(): void {
    this.#timer?.cancel();
    this.#deadline?.cancel();
    this.#duplicate?.dispose();
    for (const candidate of this.#candidates) candidate.dispose();
    if (!this.#submission.group) this.#count('callers', -1);
  }

  #settle(attempt: Attempt, { error, response }: AttemptEnd): void {
    const { clock, observer } = this.#context.environment;
    const race = Array.isArray(this.#job.target) ? this.#candidates.map(raceEntry) : undefined;
    const { hop, worker } = attempt;
    this.#release();

    const [now, startedAt] = [clock.now(), this.#firstStartedAt];
    const queuedMs = Math.max(0, (startedAt ?? now) - this.acceptedAt);
    const durationMs = startedAt === undefined ? undefined : Math.max(0, now - startedAt);
    if (durationMs !== undefined && !this.settings.isDelivery) observer.jobTimed(queuedMs, durationMs);
    const isOwnEnd = !race || !error;
    const lastHop = isOwnEnd && hop?.redirects.length ? hop : undefined;
    this.reply.send({
      url: showAddress(attempt.address),
      finalUrl: lastHop?.url,
      redirects: lastHop?.redirects,
      response,
      error,
      attempts: this.#requests,
      worker: isOwnEnd ? worker?.name : undefined,
      queuedMs: Math.round(queuedMs),
      durationMs: durationMs === undefined ? undefined : Math.round(durationMs),
      race,
    });
  }
}
