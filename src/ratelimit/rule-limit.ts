import type { Rule, WaitReason } from '../job/index.js';
import type { Consumer, Limit, LimitSource, RuledLimit } from './limit.js';

/** A rule's rate and concurrency, as one limit whose rule can change while requests run. */
export class RuleLimit implements Limit {
  reason: WaitReason;
  readonly #source: LimitSource;
  readonly #key: string;
  readonly #reasons: { rate: WaitReason; concurrency: WaitReason };
  readonly #consumer: Consumer;
  /** Each is made once. In a cluster, a second lease under the same key would overwrite the first one's share. */
  #madeTokens: RuledLimit | undefined;
  #madeSlots: RuledLimit | undefined;
  /** The same, while the rule has them switched on. */
  #tokens: RuledLimit | undefined;
  #slots: RuledLimit | undefined;
  #running = 0;
  #unspent = 0;

  constructor(
    source: LimitSource,
    key: string,
    rule: Rule,
    reasons: { rate: WaitReason; concurrency: WaitReason },
    consumer: Consumer,
  ) {
    this.reason = reasons.rate;
    this.#source = source;
    this.#key = key;
    this.#reasons = reasons;
    this.#consumer = consumer;
    this.setRule(rule);
  }

  get running(): number {
    return this.#running;
  }

  /** What is in flight is carried into a part that is switched on, and out of one that is switched off. */
  setRule(rule: Rule): void {
    const [tokens, slots] = [this.#tokens, this.#slots];
    if (rule.rate > 0)
      this.#madeTokens ??= this.#source.tokens(this.#key, rule, this.#reasons.rate, this.#consumer);
    if (rule.concurrency > 0)
      this.#madeSlots ??= this.#source.slots(this.#key, rule, this.#reasons.concurrency, this.#consumer);
    this.#tokens = rule.rate > 0 ? this.#madeTokens : undefined;
    this.#slots = rule.concurrency > 0 ? this.#madeSlots : undefined;
    this.#tokens?.setRule(rule);
    this.#slots?.setRule(rule);
    if (this.#tokens !== tokens && this.#unspent > 0) {
      tokens?.release?.(this.#unspent, false);
      this.#tokens?.take(0, this.#unspent);
    }
    for (let request = 0; this.#slots !== slots && request < this.#running; request++) {
      slots?.release?.(1, true);
      this.#slots?.take(0, 1);
    }
  }

  readyAt(now: number, cost: number, kept: number): number {
    // Both are asked before either answers, so that a cluster borrows both in one round trip.
    const tokenAt = this.#tokens?.readyAt(now, cost, kept) ?? now;
    const slotAt = this.#slots?.readyAt(now, cost, kept) ?? now;
    this.reason = this.#reasons[slotAt > now ? 'concurrency' : 'rate'];
    return Math.max(tokenAt, slotAt);
  }

  canKeep(cost: number, kept: number): boolean {
    return (this.#tokens?.canKeep(cost, kept) ?? true) && (this.#slots?.canKeep(cost, kept) ?? true);
  }

  take(now: number, cost: number): void {
    this.#running++;
    this.#unspent += cost;
    this.#tokens?.take(now, cost);
    this.#slots?.take(now, cost);
  }

  spend(now: number, cost: number): void {
    this.#unspent -= cost;
    this.#tokens?.spend?.(now, cost);
  }

  release(cost: number, wasSpent: boolean): void {
    this.#running--;
    if (!wasSpent) this.#unspent -= cost;
    this.#tokens?.release?.(cost, wasSpent);
    this.#slots?.release?.(cost, wasSpent);
  }

  isAtRest(now: number): boolean {
    return (
      this.#running === 0 &&
      (this.#madeTokens?.isAtRest(now) ?? true) &&
      (this.#madeSlots?.isAtRest(now) ?? true)
    );
  }
}
