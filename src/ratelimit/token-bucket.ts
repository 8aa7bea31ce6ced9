import { type Tokens, usableBurst } from './allowance.js';

/** Holds `burst + rate × T` in any window. It keeps no level, only the time at which it will be full. */
export class TokenBucket implements Tokens {
  readonly #intervalMs: number;
  readonly #burst: number;
  #fullAt = Number.NEGATIVE_INFINITY;
  #unspent = 0;

  constructor(rate: number, burst: number) {
    this.#intervalMs = 1000 / rate;
    this.#burst = usableBurst({ rate, burst });
  }

  readyAt(): number {
    const spare = this.#burst - this.#unspent - 1;
    return spare < 0 ? Number.POSITIVE_INFINITY : this.#fullAt - spare * this.#intervalMs;
  }

  take(): void {
    this.#unspent++;
  }

  spend(now: number): void {
    this.#unspent--;
    this.#fullAt = Math.max(this.#fullAt, now) + this.#intervalMs;
  }

  refund(): void {
    this.#unspent--;
  }

  isFull(now: number): boolean {
    return this.#unspent === 0 && this.#fullAt <= now;
  }
}
