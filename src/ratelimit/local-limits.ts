import type { LimitSource, Slots } from './allowance.js';
import { TokenBucket } from './token-bucket.js';

class SlotCounter implements Slots {
  readonly #concurrency: number;
  #running = 0;

  constructor(concurrency: number) {
    this.#concurrency = concurrency;
  }

  hasFree(): boolean {
    return this.#running < this.#concurrency;
  }

  take(): void {
    this.#running++;
  }

  release(): void {
    this.#running--;
  }

  isSettled(): boolean {
    return this.#running === 0;
  }
}

/** Limits that this process alone keeps. */
export const localLimits: LimitSource = {
  tokens: (_key, { rate, burst }) => new TokenBucket(rate, burst),
  slots: (_key, { concurrency }) => new SlotCounter(concurrency),
};
