import { LinkedQueue, NEVER, Place } from '../../base/index.js';
import type { MatchedRule, Rule, Target, WaitReason } from '../../job/index.js';
import {
  AdaptiveConcurrency,
  AdaptivePace,
  AllOf,
  type LimitSource,
  NO_RULE,
  Pause,
  Quota,
  RuleLimit,
} from '../../ratelimit/index.js';
import type { Trials } from '../pools/comparison.js';
import { QUICK_MS } from '../pools/pool-slots.js';
import { Gate, type GateKeeper } from '../scheduling/gate.js';
import { GateTable } from '../scheduling/gate-table.js';
import { HedgeBudget, RetryBudget } from './host-budgets.js';
import { HostHealth } from './host-health.js';
import { LatencyWindow } from './latency-window.js';

const MIN_STALL_MS = 1000;
/** Of a host's concurrency. The rest is left for jobs, however long deliveries hang. */
const DELIVERIES_SHARE = 0.75;

const REASONS = { rate: 'host_rate', concurrency: 'host_concurrency' } as const;
const NEEDS_NO_LOOKUP = /^(?:[\d.]+|\[.*\]|(?:.*\.)?localhost)(?::\d+)?$/;

/** A flow, as its host sees it. */
export interface Waiting {
  readonly obstacle: { reason: WaitReason; name: string | undefined } | undefined;
}

/** All that is known of one host: its limits, and how it has been behaving. */
export class Host {
  readonly name: string;
  readonly origin: string;
  /** As configured, and no faster than its `Crawl-delay`. */
  rule: MatchedRule;
  /** Its own limits, configured and learnt. */
  readonly gate: Gate;
  /** By credential. None until it has spoken of a quota. */
  quotas: GateTable<Quota> | undefined;
  readonly flows = new LinkedQueue<Waiting>();
  /** Until it has been reached, and again once a lookup has failed. */
  needsLookup: boolean;
  readonly concurrency = new AdaptiveConcurrency();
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
  #givenRule: MatchedRule;
  #deliveryGate: Gate<RuleLimit> | undefined;
  #crawlDelayMs = 0;
  /** Those of `running` that passed no quota's gate. */
  #early = 0;
  #silentSince = 0;
  #lastTimedOut = false;
  readonly #configured: RuleLimit;
  readonly #source: LimitSource;
  readonly #keeper: GateKeeper;

  constructor({ host: name, origin }: Target, rule: MatchedRule, source: LimitSource, keeper: GateKeeper) {
    const consumer = { demand: () => this.#demand, wake: () => this.gate.wake() };
    this.name = name;
    this.origin = origin;
    this.rule = rule;
    this.#givenRule = rule;
    this.needsLookup = !NEEDS_NO_LOOKUP.test(name);
    this.#source = source;
    this.#keeper = keeper;
    this.#configured = new RuleLimit(source, name, ownPartOf(rule), REASONS, consumer);
    this.gate = new Gate(
      keeper,
      () => new AllOf([this.pause, this.health.probes, this.pace, this.#configured, this.concurrency]),
    );
  }

  setRule(rule: MatchedRule): void {
    const crawl = { rate: 1000 / this.#crawlDelayMs, burst: 1 };
    const slowed = <Part extends Rule>(part: Part): Part =>
      this.#crawlDelayMs === 0 ? part : { ...part, ...crawl, rate: Math.min(crawl.rate, part.rate || NEVER) };
    this.#givenRule = rule;
    this.rule = rule.shared ? rule : slowed(rule);
    this.#configured.setRule(slowed(ownPartOf(rule)));
    this.gate.wake();
    if (this.#deliveryGate) this.gateForDeliveries();
  }

  /** Fitted to the host's concurrency as it now stands, whether configured or learnt. */
  gateForDeliveries(): Gate {
    const slots = this.concurrency.limit ?? this.rule.concurrency;
    const rule = { ...NO_RULE, concurrency: slots && Math.max(1, Math.floor(slots * DELIVERIES_SHARE)) };
    const limitFor = (gate: Gate): RuleLimit =>
      new RuleLimit(this.#source, `deliveries ${this.name}`, rule, REASONS, gate);
    this.#deliveryGate ??= new Gate(this.#keeper, limitFor);
    this.concurrency.bystanders = this.#deliveryGate.limit;
    this.#deliveryGate.limit.setRule(rule);
    this.#deliveryGate.wake();
    return this.#deliveryGate;
  }

  /** Deliveries that wait for their own share would have a node keep a slot that it cannot use. */
  get #demand(): number {
    return this.gate.demand() - (this.gate.isEmpty ? (this.#deliveryGate?.waiting ?? 0) : 0);
  }

  setCrawlDelay(delayMs: number): void {
    if (delayMs === this.#crawlDelayMs) return;
    this.#crawlDelayMs = delayMs;
    this.setRule(this.#givenRule);
  }

  quotaFor(credential: string): Gate<Quota> {
    this.quotas ??= new GateTable(this.#keeper, () => new Quota(() => this.#early));
    return this.quotas.obtain(credential);
  }

  /** Of all its credentials, the quota with the least left. */
  tightestQuota(now: number): ReturnType<Quota['tightest']> {
    const quotas = [...(this.quotas?.entries() ?? [])].flatMap(([, { limit }]) => limit.tightest(now) ?? []);
    return quotas.sort((a, b) => a.remaining - b.remaining)[0];
  }

  /** Whether a fresh Host in its place would break no limit. */
  isForgettable(now: number): boolean {
    const gates = [this.gate, this.#deliveryGate];
    return (
      gates.every((gate) => gate?.limit.isAtRest(now) ?? true) && this.tightestQuota(now)?.remaining !== 0
    );
  }

  /** Between one request and the next, at its rate. */
  get intervalMs(): number {
    return 1000 / (this.pace.rate ?? (this.rule.rate || NEVER));
  }

  /**
   * The time that each request of a backlog takes, within its limits, if it is given one more slot.
   * Quick hosts count as equal, or noise would pile connections on whichever last looked slowest.
   */
  get msPerRequest(): number {
    const { concurrency } = this.rule;
    const slots = Math.min(this.running + 1, this.concurrency.limit ?? (concurrency || NEVER));
    return Math.max(this.intervalMs, Math.max(QUICK_MS, this.typicalMs ?? 0) / slots);
  }

  /** Whether another request may well hang: the first has yet to be answered, or the last never was. */
  get isSuspect(): boolean {
    return this.#lastTimedOut || (this.typicalMs === undefined && this.running > 0);
  }

  /** Whether it holds requests, and has been silent for much longer than it usually takes. */
  hasStalled(now: number): boolean {
    return this.running > 0 && now - this.#silentSince > Math.max(MIN_STALL_MS, 2 * (this.typicalMs ?? 0));
  }

  started(isEarly: boolean, now: number): void {
    if (this.running++ === 0) this.#silentSince = now;
    if (isEarly) this.#early++;
  }

  ended(wasEarly: boolean, sentAt: number): void {
    this.running--;
    this.health.probes.heardLast(sentAt);
    if (!wasEarly) return;
    this.#early--;
    if (this.quotas) for (const [, gate] of this.quotas.entries()) gate.wake();
  }

  answered(tookMs: number, now: number): void {
    this.typicalMs = 0.75 * (this.typicalMs ?? tookMs) + 0.25 * tookMs;
    this.concurrency.answered();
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
    this.concurrency.succeeded(now, this.rule.concurrency);
  }
}

/** A shared rule's rate has a gate of its own. */
function ownPartOf(rule: MatchedRule): Rule {
  return rule.shared ? { ...rule, rate: 0 } : rule;
}
