import { NEVER } from '../base/index.js';
import type { Limit, WaitReason } from './limit.js';
/** Limits that are taken together. */
export class AllOf implements Limit {
  reason: WaitReason = 'host_rate';
  readonly #limits: Limit[];

  /** @param limits Where several are in the way, the first gives the reason. */
  constructor(limits: readonly (Limit | false)[]) {
    this.#limits = limits.filter((limit) => limit !== false);
  }

  readyAt(now: number, cost: number, kept: number): number {
    let readyAt = now;
    for (const limit of this.#limits) {
      const at = limit.readyAt(now, cost, kept);
      if (at <= now) continue;
      if (readyAt === now) this.reason = limit.reason;
      // Those that wait for an event are all asked, so that a cluster borrows them in one round trip.
      if (at !== NEVER) return at;
      readyAt = at;
    }
    return readyAt;
  }

  canKeep(cost: number, kept: number): boolean {
    return this.#limits.every((limit) => limit.canKeep(cost, kept));
  }

  take(now: number, cost: number): void {
    for (const limit of this.#limits) limit.take(now, cost);
  }

  spend(now: number, cost: number): void {
    for (const limit of this.#limits) limit.spend?.(now, cost);
  }

  release(cost: number, wasSpent: boolean): void {
    for (const limit of this.#limits) limit.release?.(cost, wasSpent);
  }

  isAtRest(now: number): boolean {
    return this.#limits.every((limit) => limit.isAtRest(now));
  }
}
