import { NEVER } from '../../base/index.js';
import type { Limit } from '../limit.js';
import { RateMeter } from './rate-meter.js';

/** Timers run late by about this much, and the pace makes up for it. */
const CATCH_UP_MS = 20;
const LIFT_AFTER_MS = 60_000;

/** When the next request may go, at a steady rate, after one that was due at `dueAt` and went now. */
export function nextTurnAt(dueAt: number, now: number, rate: number): number {
  return Math.max(dueAt, now - CATCH_UP_MS) + 1000 / rate;
}

/** The pace for a host that refuses requests without saying for how long: halved by a refusal, raised by each success. */
export class AdaptivePace implements Limit {
  readonly reason = 'slowed';
  /** Requests a second. None while the host is not slowed. */
  rate: number | undefined;
  readonly #sent = new RateMeter();
  #nextAt = 0;
  #cutAt = Number.NEGATIVE_INFINITY;

  readyAt(now: number): number {
    return this.rate === undefined ? now : this.#nextAt;
  }

  canKeep(): boolean {
    return this.rate === undefined;
  }

  take(now: number): void {
    this.#sent.count(now);
    if (this.rate !== undefined) this.#nextAt = nextTurnAt(this.#nextAt, now, this.rate);
  }

  isAtRest(): boolean {
    return true;
  }

  /** @param configuredRate 0 for none. */
  refused(sentAt: number, now: number, configuredRate: number): void {
    // Requests that left before the last cut say nothing about the new pace.
    if (sentAt <= this.#cutAt) return;
    const recentRate = Math.min(configuredRate || NEVER, Math.max(4, this.#sent.perSecond));
    this.#cutAt = now;
    this.rate = Math.max(slowestRate(configuredRate), Math.min(this.rate ?? NEVER, recentRate) / 2);
    this.#nextAt = now + 1000 / this.rate;
  }

  succeeded(now: number, configuredRate: number): void {
    if (this.rate === undefined) return;
    this.rate = Math.min(
      Number.MAX_SAFE_INTEGER,
      this.rate + Math.max(slowestRate(configuredRate) / 2, this.rate / 100),
    );
    if (this.rate >= (configuredRate || NEVER) || now - this.#cutAt > LIFT_AFTER_MS) this.rate = undefined;
  }
}

function slowestRate(configuredRate: number): number {
  return Math.min(0.5, (configuredRate || NEVER) / 4);
}
