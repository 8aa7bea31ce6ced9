import type { WaitReason } from '../job/index.js';
import type { Limit } from './limit.js';
/** Limits that are taken together. */
export class AllOf implements Limit {
  reason: WaitReason = 'host_rate';
  readonly #limits: readonly Limit[];

  /** @param limits Where several are in the way, the first gives the reason. */
  constructor(limits: readonly Limit[]) {
    this.#limits = limits;
  }

  readyAt(now: number, cost: number, kept: number): number {
    for (const limit of this.#limits) {
      const readyAt = limit.readyAt(now, cost, kept);
      if (readyAt <= now) continue;
      this.reason = limit.reason;
      return readyAt;
    }
    return now;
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
