import { NEVER } from '../base/index.js';
import type { Rule, WaitReason } from '../job/index.js';
import type { LimitSource, RuledLimit } from './limit.js';
import { TokenBucket } from './token-bucket.js';

class SlotCounter implements RuledLimit {
  readonly reason: WaitReason;
  #concurrency: number;
  #running = 0;

  constructor({ concurrency }: Rule, reason: WaitReason) {
    this.reason = reason;
    this.#concurrency = concurrency;
  }

  setRule({ concurrency }: Rule): void {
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
