const MIN_RATE = 0.5;
/** Timers run late by about this much, and the pace makes up for it. */
const CATCH_UP_MS = 20;
const LIFT_AFTER_MS = 60_000;

/** The pace for a host that refuses requests without saying for how long: halved by a refusal, raised by each success. */
export class AdaptivePace {
  #rate: number;
  #nextAt = 0;
  #cutAt = Number.NEGATIVE_INFINITY;

  /** @param rate Requests a second at the time of the first refusal. */
  constructor(rate: number) {
    this.#rate = rate;
  }

  get rate(): number {
    return this.#rate;
  }

  get readyAt(): number {
    return this.#nextAt;
  }

  take(now: number): void {
    this.#nextAt = Math.max(this.#nextAt, now - CATCH_UP_MS) + 1000 / this.#rate;
  }

  refused(sentAt: number, now: number, recentRate: number): void {
    // Requests that left before the last cut say nothing about the new pace.
    if (sentAt <= this.#cutAt) return;
    this.#cutAt = now;
    this.#rate = Math.max(MIN_RATE, Math.min(this.#rate, recentRate) / 2);
    this.#nextAt = now + 1000 / this.#rate;
  }

  /** Returns true once the host has recovered, and its configured rate (0 for none) can take over. */
  succeeded(now: number, configuredRate: number): boolean {
    this.#rate = Math.min(Number.MAX_SAFE_INTEGER, this.#rate + Math.max(0.25, this.#rate / 100));
    return (configuredRate > 0 && this.#rate >= configuredRate) || now - this.#cutAt > LIFT_AFTER_MS;
  }
}
