import { NEVER } from '../base/index.js';
import type { Limit } from './limit.js';

const LEFT_SHARE = 0.25;

/** For one kind of request to a host: all its slots but a quarter, so that these can hang without holding up the rest. */
export class PartOfSlots implements Limit {
  readonly reason = 'host_concurrency';
  readonly #hostSlots: () => number;
  #running = 0;

  constructor(hostSlots: () => number) {
    this.#hostSlots = hostSlots;
  }

  readyAt(now: number, _cost: number, kept: number): number {
    return this.#running + Math.sign(kept) < this.#slots ? now : NEVER;
  }

  canKeep(): boolean {
    return this.#slots > 1;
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

  get #slots(): number {
    return Math.max(1, Math.floor(this.#hostSlots() * (1 - LEFT_SHARE)));
  }
}
