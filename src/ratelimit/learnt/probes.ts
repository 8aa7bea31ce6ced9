import { NEVER } from '../../base/index.js';
import type { WaitReason } from '../../job/index.js';
import type { Limit } from '../limit.js';
/** While something is down, lets one request go at a time, and none before the next probe is due. */
export class Probes implements Limit {
  readonly reason: WaitReason;
  /** None while all is well. */
  nextAt: number | undefined;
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
    this.#isProbing = this.nextAt !== undefined;
  }

  /** The probe has failed. Older requests that still hang do not hold up the next. */
  failed(nextAt: number): void {
    this.nextAt = nextAt;
    this.#isProbing = false;
  }

  /** A request will say no more. If it was the probe, another can be made. */
  heardLast(sentAt: number): void {
    if (sentAt >= (this.nextAt ?? 0)) this.#isProbing = false;
  }

  isAtRest(): boolean {
    return true;
  }
}
