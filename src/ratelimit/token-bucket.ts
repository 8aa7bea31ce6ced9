import { NEVER } from '../base/index.js';
import type { Rule, WaitReason } from '../job/index.js';
import type { RuledLimit } from './limit.js';
import { usableBurst } from './rule.js';
/** Holds `burst + rate × T` in any window. It keeps no level, only the time at which it will be full. */
export class TokenBucket implements RuledLimit {
  readonly reason: WaitReason;
  #intervalMs: number;
  #burst: number;
  #fullAt = Number.NEGATIVE_INFINITY;
  #spentAt = 0;
  #unspent = 0;

  constructor(rule: Rule, reason: WaitReason) {
    this.reason = reason;
    this.#intervalMs = 1000 / rule.rate;
    this.#burst = usableBurst(rule);
  }

  /** What has been spent stays spent, and comes back at the new rate. */
  setRule(rule: Rule): void {
    const [intervalMs, burst] = [1000 / rule.rate, usableBurst(rule)];
    const missing = Math.max(0, this.#fullAt - this.#spentAt) / this.#intervalMs;
    const debt = Math.max(0, missing - this.#burst);
    this.#fullAt =
      missing === 0 ? this.#fullAt : this.#spentAt + Math.min(missing, burst + debt) * intervalMs;
    this.#intervalMs = intervalMs;
    this.#burst = burst;
  }

  /** A cost above the burst goes when the bucket is full, and leaves it in debt. */
  readyAt(_now: number, cost: number, kept: number): number {
    const spare = this.#burst - this.#unspent - Math.min(cost, this.#burst) - kept;
    return spare < 0 ? NEVER : this.#fullAt - spare * this.#intervalMs;
  }

  canKeep(cost: number, kept: number): boolean {
    return cost + kept <= this.#burst;
  }

  take(_now: number, cost: number): void {
    this.#unspent += cost;
  }

  spend(now: number, cost: number): void {
    this.#unspent -= cost;
    this.#spentAt = now;
    this.#fullAt = Math.max(this.#fullAt, now) + cost * this.#intervalMs;
  }

  release(cost: number, wasSpent: boolean): void {
    if (!wasSpent) this.#unspent -= cost;
  }

  isAtRest(now: number): boolean {
    return this.#unspent === 0 && this.#fullAt <= now;
  }
}
