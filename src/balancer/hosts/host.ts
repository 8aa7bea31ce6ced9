import { Place } from '../../base/index.js';
import {
  AdaptivePace,
  type Consumer,
  type HostRule,
  type LimitSource,
  type Slots,
  type Tokens,
} from '../../ratelimit/index.js';
import type { WaitReason } from '../environment.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import { HostQueue } from '../scheduling/host-queue.js';
import type { SharedBucket } from '../scheduling/shared-bucket.js';
import { HedgeBudget, RetryBudget } from './host-budgets.js';
import { HostHealth } from './host-health.js';
import { LatencyWindow, RateMeter } from './host-stats.js';

const ANSWERED_LATELY_MS = 1000;

/** All that is known of one host: its limits, its queues and how it has been behaving. */
export class Host implements Consumer {
  readonly name: string;
  readonly rule: HostRule;
  readonly tokens: Tokens | undefined;
  readonly slots: Slots | undefined;
  readonly sharedBucket: SharedBucket | undefined;
  readonly queues: HostQueue[] = [];
  readonly health = new HostHealth();
  readonly retryBudget = new RetryBudget();
  readonly hedgeBudget = new HedgeBudget();
  readonly latency = new LatencyWindow();
  /** Among the idle hosts, while no job has business here. */
  readonly idlePlace: Place<Host> = new Place(this);
  /** Attempts that are queued, running, or waiting to try again. */
  attached = 0;
  /** The most there have been since the host was last idle. */
  peakAttached = 0;
  running = 0;
  pausedUntil = 0;
  pace: AdaptivePace | undefined;
  /** Why `readyAt` last gave a time in the future. */
  obstacle: WaitReason = 'host_rate';
  readonly #sendRate = new RateMeter();
  readonly #wakeQueue: (queue: HostQueue) => void;
  #answeredAt = Number.NEGATIVE_INFINITY;
  #lastTimedOut = false;

  constructor(
    name: string,
    rule: HostRule,
    source: LimitSource,
    sharedBucket: SharedBucket | undefined,
    wakeQueue: (queue: HostQueue) => void,
  ) {
    this.name = name;
    this.rule = rule;
    this.sharedBucket = sharedBucket;
    this.tokens = rule.rate > 0 && !sharedBucket ? source.tokens(name, rule, this) : undefined;
    this.slots = rule.concurrency > 0 ? source.slots(name, rule, this) : undefined;
    this.#wakeQueue = wakeQueue;
  }

  queueFor(pool: WorkerPool): HostQueue {
    for (const queue of this.queues) if (queue.pool === pool) return queue;
    const queue = new HostQueue(this, pool);
    this.queues.push(queue);
    return queue;
  }

  demand(): number {
    return this.queues.reduce((sum, queue) => sum + queue.size, 0);
  }

  wake(): void {
    for (const queue of this.queues) this.#wakeQueue(queue);
  }

  /** When the host's own limits next let a request go. Infinity if an event, not time, will decide. */
  readyAt(now: number): number {
    if (this.pausedUntil > now) return this.#waitFor('retry_after', this.pausedUntil);
    if (this.health.readyAt > now) return this.#waitFor('host_down', this.health.readyAt);
    if (this.pace && this.pace.readyAt > now) return this.#waitFor('slowed', this.pace.readyAt);
    // Both are asked before either answers, so that a cluster fetches both in one round trip.
    const tokenAt = this.tokens?.readyAt(now) ?? now;
    if (this.slots?.hasFree(now) === false)
      return this.#waitFor('host_concurrency', Number.POSITIVE_INFINITY);
    return tokenAt > now ? this.#waitFor('host_rate', tokenAt) : now;
  }

  start(now: number): void {
    this.running++;
    this.tokens?.take();
    this.slots?.take();
    this.pace?.take(now);
    this.#sendRate.count(now);
  }

  finish(): void {
    this.running--;
    this.slots?.release();
  }

  hasAnsweredLately(now: number): boolean {
    return now - this.#answeredAt < ANSWERED_LATELY_MS;
  }

  /** Whether another request to it would likely hang. */
  isSuspect(now: number): boolean {
    return !this.hasAnsweredLately(now) && (this.running > 0 || this.#lastTimedOut);
  }

  answered(now: number): void {
    this.#answeredAt = now;
    this.#lastTimedOut = false;
  }

  timedOut(): void {
    this.#lastTimedOut = true;
  }

  succeeded(latencyMs: number, now: number): void {
    this.health.succeeded();
    this.retryBudget.succeeded();
    this.latency.record(latencyMs);
    if (this.pace?.succeeded(now, this.rule.rate)) this.pace = undefined;
  }

  slowDown(sentAt: number, now: number): void {
    const recentRate = Math.min(
      this.rule.rate || Number.POSITIVE_INFINITY,
      Math.max(4, this.#sendRate.perSecond),
    );
    this.pace ??= new AdaptivePace(recentRate);
    this.pace.refused(sentAt, now, recentRate);
  }

  pauseUntil(time: number): void {
    this.pausedUntil = Math.max(this.pausedUntil, time);
  }

  /** Whether a fresh Host in its place would break no limit. */
  isForgettable(now: number): boolean {
    return this.pausedUntil <= now && (this.tokens?.isFull(now) ?? true) && (this.slots?.isSettled() ?? true);
  }

  #waitFor(obstacle: WaitReason, time: number): number {
    this.obstacle = obstacle;
    return time;
  }
}
