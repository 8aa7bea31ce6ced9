import { NEVER } from '../../base/index.js';
import type { WaitReason } from '../../job/index.js';
import type { Limit } from '../limit.js';
/** While something is down, lets one request go at a time, and none before the next probe is due. */
export class Probes implements Limit {
  readonly reason: WaitReason;
  /** None while all is well. */
  nextAt: number | undefined;
  #running = 0;
  #isProbing = false;

  constructor(reason: WaitReason) {
    this.reason = reason;
  }

  readyAt(now: number): number {
    if (this.nextAt === undefined) return now;
    return this.#isProbing ? NEVER : this.nextAt;
  }

  canKeep(): boolean {
    return this.nextAt === undefined;
  }

  take(): void {
    this.#running++;
    this.#isProbing = this.nextAt !== undefined;
  }

  release(): void {
    if (--this.#running === 0) this.#isProbing = false;
  }

  /** The probe has failed. Older requests that still hang do not hold up the next. */
  failed(nextAt: number): void {
    this.nextAt = nextAt;
    this.#isProbing = false;
  }

  /** The request that was just let through will say nothing, so the probe is still to be made. */
  waive(): void {
    this.#isProbing = false;
  }

  isAtRest(): boolean {
    return true;
  }
}
