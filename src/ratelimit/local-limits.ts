import { NEVER } from '../base/index.js';
import type { Limit, LimitSource, WaitReason } from './limit.js';
import type { Rule } from './rule.js';
import { TokenBucket } from './token-bucket.js';

class SlotCounter implements Limit {
  readonly reason: WaitReason;
  readonly #concurrency: number;
  #running = 0;

  constructor({ concurrency }: Rule, reason: WaitReason) {
    this.reason = reason;
    this.#concurrency = concurrency;
  }

  readyAt(now: number, _cost: number, kept: number): number {
    return this.#running + Math.sign(kept) < this.#concurrency ? now : NEVER;
  }

  canKeep(): boolean {
    return this.#concurrency > 1;
  }

  take(): void {
    this.#running++;
  }

  release(): void {
    this.#running--;
  }

  isAtRest(): boolean {
    return this.#running === 0;
  }
}

/** Limits that this process alone keeps. */
export const localLimits: LimitSource = {
  tokens: (_key, rule, reason) => new TokenBucket(rule, reason),
  slots: (_key, rule, reason) => new SlotCounter(rule, reason),
};
