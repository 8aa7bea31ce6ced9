// A pool's slots, as a limit. A request cannot be called back once it runs, so those that may hold
// a slot for long leave some for the work that comes after them.

import { NEVER } from '../../base/index.js';
import type { WaitReason } from '../../job/index.js';
import type { Limit } from '../../ratelimit/index.js';
import type { Worker } from './worker.js';

/**
 * - `quick`: it will give the slot back soon, or comes from a caller or a batch that holds few
 * - `slow`: a large batch's, to a host that takes its time
 * - `newcomer`: a caller's or a small batch's, and the first to its host
 * - `unproven`: any other to a host that has not answered, or has stopped answering
 */
export type Tier = 'quick' | 'slow' | 'newcomer' | 'unproven';

export const QUICK_MS = 250;

/** The slots that large batches leave free, unless their hosts are quick. */
export function headroomOf(slots: number): number {
  return Math.floor(slots / 20);
}

/** The slots that hosts which have not answered leave free. */
function reserveOf(slots: number, tier: Tier): number {
  if (tier === 'newcomer') return Math.floor(slots / 16);
  return slots < 4 ? 0 : Math.ceil(slots / 8);
}

export interface Occupancy {
  readonly slots: number;
  /** Requests in flight: those of large batches that are not quick, and those to hosts that had not answered. */
  readonly held: { lingering: number; unanswered: number };
  /** When a worker other than this one has a slot. */
  freeAt(avoided: Worker | undefined, now: number): number;
}

export class PoolSlots implements Limit {
  reason: WaitReason = 'workers';
  readonly #pool: Occupancy;
  readonly #tier: Tier;
  readonly #avoided: Worker | undefined;
  readonly #lingers: boolean;
  readonly #isUnanswered: boolean;

  constructor(pool: Occupancy, tier: Tier, avoided: Worker | undefined) {
    this.#pool = pool;
    this.#tier = tier;
    this.#avoided = avoided;
    this.#lingers = tier === 'slow' || tier === 'unproven';
    this.#isUnanswered = tier === 'newcomer' || tier === 'unproven';
  }

  readyAt(now: number): number {
    const freeAt = this.#pool.freeAt(this.#avoided, now);
    this.reason = 'workers';
    if (freeAt > now || this.#tier === 'quick') return freeAt;
    const { slots, held } = this.#pool;
    if (this.#lingers && held.lingering >= slots - headroomOf(slots)) return NEVER;
    this.reason = 'not_answering';
    return this.#isUnanswered && held.unanswered >= slots - reserveOf(slots, this.#tier) ? NEVER : now;
  }

  canKeep(): boolean {
    return false;
  }

  take(): void {
    this.#count(1);
  }

  release(): void {
    this.#count(-1);
  }

  isAtRest(): boolean {
    return true;
  }

  #count(requests: number): void {
    if (this.#lingers) this.#pool.held.lingering += requests;
    if (this.#isUnanswered) this.#pool.held.unanswered += requests;
  }
}
