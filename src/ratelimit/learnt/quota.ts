import type { Limit } from '../limit.js';
import { FirstWindow } from './first-window.js';
import { Pause } from './pause.js';
import type { QuotaReading } from './quota-headers.js';

/** For a spent quota whose reset is said to be now: the time was rounded, or the clocks differ. */
const MIN_WAIT_MS = 50;
const AFTER_EARLY_PROBE_MS = 1000;

interface Window {
  remaining: number;
  resetAt: number;
  /** When it was last read. A request sent since then brings newer word. */
  asOf: number;
  /** What one request has been taking from it. */
  cost: number;
}

/** What one host allows one credential, as its responses tell. */
export class Quota implements Limit {
  readonly reason = 'quota';
  readonly pause = new Pause('quota');
  readonly #windows = new Map<string, Window>();
  readonly #firstWindow = new FirstWindow();
  readonly #countEarly: () => number;
  #running = 0;
  #takenAt = 0;

  /** @param countEarly Counts the requests in flight that left before any quota was known of, and so never passed its gate. */
  constructor(countEarly: () => number) {
    this.#countEarly = countEarly;
  }

  /** The one that allows the fewest requests. */
  tightest(now: number): Pick<Window, 'remaining' | 'resetAt'> | undefined {
    if (this.pause.until > now) return { remaining: 0, resetAt: this.pause.until };
    const open = [...this.#windows.values()].filter(({ resetAt }) => resetAt > now);
    return open.sort((a, b) => a.remaining / a.cost - b.remaining / b.cost)[0];
  }

  /** Returns how long it is spent for, or 0. */
  heed(
    readings: readonly QuotaReading[],
    wasRefused: boolean,
    sentAt: number,
    now: number,
    maxWaitMs: number,
  ): number {
    let spentMs = 0;
    this.#firstWindow.answered();
    for (const { name, remaining, resetMs, countsRequests } of readings) {
      const before = this.#windows.get(name);
      if (before && sentAt < before.asOf && remaining >= before.remaining) continue;
      const used = countsRequests || !before ? 0 : before.remaining - remaining;
      const cost = Math.max(1, used, 0.9 * (before?.cost ?? 0));
      const waitMs = Math.min(
        maxWaitMs,
        resetMs > 0 || !wasRefused ? Math.max(MIN_WAIT_MS, resetMs) : AFTER_EARLY_PROBE_MS,
      );
      this.#windows.set(name, { remaining, resetAt: now + waitMs, asOf: now, cost });
      if (remaining < cost) spentMs = Math.max(spentMs, waitMs);
    }
    // A host that has stopped naming a quota no longer has it.
    for (const [name, { resetAt, asOf }] of this.#windows)
      if (resetAt <= sentAt && asOf < now) this.#windows.delete(name);
    return spentMs;
  }

  readyAt(now: number): number {
    const inFlight = this.#running + this.#countEarly();
    let readyAt = Math.max(this.pause.until, this.#firstWindow.readyAt(now, this.#running + 1));
    for (const { remaining, resetAt, cost } of this.#windows.values()) {
      // Half of what is left, since other nodes and programs may have requests on their way too.
      if (resetAt > now && inFlight >= Math.floor(remaining / cost) / 2) readyAt = Math.max(readyAt, resetAt);
      // Past its reset, a request now and then finds out what there is.
      if (resetAt <= now && inFlight > 0) readyAt = Math.max(readyAt, this.#takenAt + AFTER_EARLY_PROBE_MS);
    }
    return readyAt;
  }

  canKeep(): boolean {
    return false;
  }

  take(now: number): void {
    this.#running++;
    this.#takenAt = now;
    this.#firstWindow.sent(now);
  }

  release(): void {
    this.#running--;
  }

  isAtRest(now: number): boolean {
    return this.#running === 0 && (this.tightest(now)?.remaining ?? 1) > 0;
  }
}
