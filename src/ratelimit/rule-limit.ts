import type { Rule, WaitReason } from '../job/index.js';
import type { Consumer, Limit, LimitSource, RuledLimit } from './limit.js';
/** A rule's rate and concurrency, as one limit whose rule can change while requests run. */
export class RuleLimit implements Limit {
  reason: WaitReason;
  readonly #source: LimitSource;
  readonly #key: string;
  readonly #reasons: { rate: WaitReason; concurrency: WaitReason };
  readonly #consumer: Consumer;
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

  /** What is in flight is carried into a part that is new, and out of one that goes. */
  setRule(rule: Rule): void {
    if (rule.rate === 0) {
      this.#tokens?.release?.(this.#unspent, false);
      this.#tokens = undefined;
    } else if (this.#tokens) this.#tokens.setRule(rule);
    else {
      this.#tokens = this.#source.tokens(this.#key, rule, this.#reasons.rate, this.#consumer);
      if (this.#unspent > 0) this.#tokens.take(0, this.#unspent);
    }
    if (rule.concurrency === 0) {
      for (let request = 0; request < this.#running; request++) this.#slots?.release?.(1, true);
      this.#slots = undefined;
    } else if (this.#slots) this.#slots.setRule(rule);
    else {
      this.#slots = this.#source.slots(this.#key, rule, this.#reasons.concurrency, this.#consumer);
      for (let request = 0; request < this.#running; request++) this.#slots.take(0, 1);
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
      this.#running === 0 && (this.#tokens?.isAtRest(now) ?? true) && (this.#slots?.isAtRest(now) ?? true)
    );
  }
}
