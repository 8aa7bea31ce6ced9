import { NEVER } from '../base/index.js';
import type { Limit, WaitReason } from './limit.js';
import { type Rule, usableBurst } from './rule.js';
/** Holds `burst + rate × T` in any window. It keeps no level, only the time at which it will be full. */
export class TokenBucket implements Limit {
  readonly reason: WaitReason;
  readonly #intervalMs: number;
  readonly #burst: number;
  #fullAt = Number.NEGATIVE_INFINITY;
  #unspent = 0;

  constructor(rule: Rule, reason: WaitReason) {
    this.reason = reason;
    this.#intervalMs = 1000 / rule.rate;
    this.#burst = usableBurst(rule);
  }

  readyAt(_now: number, cost: number, kept: number): number {
    const spare = this.#burst - this.#unspent - cost - kept;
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
    this.#fullAt = Math.max(this.#fullAt, now) + cost * this.#intervalMs;
  }

  release(cost: number, wasSpent: boolean): void {
    if (!wasSpent) this.#unspent -= cost;
  }

  isAtRest(now: number): boolean {
    return this.#unspent === 0 && this.#fullAt <= now;
  }
}
