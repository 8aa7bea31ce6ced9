import { NEVER, Place } from '../../base/index.js';
import { AdaptivePace, AllOf, type HostRule, type LimitSource, Pause } from '../../ratelimit/index.js';
import type { Trials } from '../pools/comparison.js';
import { QUICK_MS } from '../pools/pool-slots.js';
import { Gate, type GateKeeper } from '../scheduling/gate.js';
import { HedgeBudget, RetryBudget } from './host-budgets.js';
import { HostHealth } from './host-health.js';
import { LatencyWindow } from './latency-window.js';

const MIN_STALL_MS = 1000;

/** All that is known of one host: its limits, and how it has been behaving. */
export class Host {
  readonly name: string;
  readonly rule: HostRule;
  /** Its own limits, configured and learnt. */
  readonly gate: Gate;
  /** The bucket of a `shared` rule. */
  readonly sharedGate: Gate | undefined;
  readonly pause = new Pause('retry_after');
  readonly pace = new AdaptivePace();
  readonly health = new HostHealth();
  readonly retryBudget = new RetryBudget();
  readonly hedgeBudget = new HedgeBudget();
  readonly latency = new LatencyWindow();
  /** Among the idle hosts, while no job has business here. */
  readonly idlePlace: Place<Host> = new Place(this);
  /** Only for pools whose workers differ. */
  trials: Trials | undefined;
  /** Certificates that it leaves out of its chain. */
  issuers: readonly string[] | undefined;
  /** Attempts that are queued, running, or waiting to try again. */
  attached = 0;
  /** The most there have been since the host was last idle. */
  peakAttached = 0;
  running = 0;
  /** How long its answers have been taking. None until it has given one. */
  typicalMs: number | undefined;
  #silentSince = 0;
  #lastTimedOut = false;

  constructor(
    name: string,
    rule: HostRule,
    sharedGate: Gate | undefined,
    source: LimitSource,
    keeper: GateKeeper,
  ) {
    this.name = name;
    this.rule = rule;
    this.sharedGate = sharedGate;
    this.gate = new Gate(
      keeper,
      (gate) =>
        new AllOf([
          this.pause,
          this.health.probes,
          this.pace,
          rule.concurrency > 0 && source.slots(name, rule, 'host_concurrency', gate),
          rule.rate > 0 && !sharedGate && source.tokens(name, rule, 'host_rate', gate),
        ]),
    );
  }

  /**
   * The time that each request of a backlog takes, within its limits, if it is given one more slot.
   * Quick hosts count as equal, or noise would pile connections on whichever last looked slowest.
   */
  get msPerRequest(): number {
    const { rate, concurrency } = this.rule;
    const slots = Math.min(this.running + 1, concurrency || NEVER);
    return Math.max(
      1000 / (this.pace.rate ?? (rate || NEVER)),
      Math.max(QUICK_MS, this.typicalMs ?? 0) / slots,
    );
  }

  /** Whether another request may well hang: the first has yet to be answered, or the last never was. */
  get isSuspect(): boolean {
    return this.#lastTimedOut || (this.typicalMs === undefined && this.running > 0);
  }

  /** Whether it holds requests, and has been silent for much longer than it usually takes. */
  hasStalled(now: number): boolean {
    return this.running > 0 && now - this.#silentSince > Math.max(MIN_STALL_MS, 2 * (this.typicalMs ?? 0));
  }

  started(now: number): void {
    if (this.running++ === 0) this.#silentSince = now;
  }

  answered(tookMs: number, now: number): void {
    this.typicalMs = 0.75 * (this.typicalMs ?? tookMs) + 0.25 * tookMs;
    this.#silentSince = now;
    this.#lastTimedOut = false;
  }

  timedOut(): void {
    this.#lastTimedOut = true;
  }

  succeeded(tookMs: number, now: number): void {
    this.health.succeeded();
    this.retryBudget.succeeded();
    this.latency.record(tookMs);
    this.pace.succeeded(now, this.rule.rate);
  }
}
