import { performance } from 'node:perf_hooks';
import { type Timer, TimerHeap } from './timer-heap.js';

/** All timing goes through a clock, so that tests can run it on virtual time. */
export interface Clock {
  /** Milliseconds that never go backwards, from no particular start. */
  now(): number;
  /** Milliseconds since 1970, for what is stored or shown. */
  wall(): number;
  /** Never fires early, and never from within this call. */
  at(time: number, fire: () => void): Timer;
  /** Fires once the events that are ready now have been handled. */
  soon(fire: () => void): void;
  /** Timers that have yet to fire. */
  readonly pending: number;
}

const MAX_DELAY_MS = 2 ** 31 - 1;

/** Keeps every timer in one heap under one real timer. */
export class SystemClock implements Clock {
  readonly #heap = new TimerHeap(() => this.#disarm());
  #timeout: NodeJS.Timeout | undefined;
  #armedFor = Number.POSITIVE_INFINITY;

  get pending(): number {
    return this.#heap.size;
  }

  now(): number {
    return performance.now();
  }

  wall(): number {
    return Date.now();
  }

  at(time: number, fire: () => void): Timer {
    if (time < this.#armedFor) this.#arm(time);
    return this.#heap.add(time, fire);
  }

  soon(fire: () => void): void {
    setImmediate(fire);
  }

  #arm(time: number): void {
    clearTimeout(this.#timeout);
    this.#armedFor = time;
    const delay = Math.min(MAX_DELAY_MS, Math.max(1, Math.ceil(time - this.now())));
    this.#timeout = setTimeout(() => this.#fireDue(), delay);
  }

  #disarm(): void {
    clearTimeout(this.#timeout);
    this.#armedFor = Number.POSITIVE_INFINITY;
  }

  #fireDue(): void {
    const now = this.now();
    for (let timer = this.#heap.first; timer && timer.at <= now; timer = this.#heap.first) {
      timer.cancel();
      timer.fire();
    }
    if (this.#heap.first) this.#arm(this.#heap.first.at);
  }
}

/** A time that does not come. */
export const NEVER = Number.POSITIVE_INFINITY;
