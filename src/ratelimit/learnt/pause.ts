import type { WaitReason } from '../../job/index.js';
import type { Limit } from '../limit.js';
/** Lets nothing go until a time, and everything after it. */
export class Pause implements Limit {
  readonly reason: WaitReason;
  until = 0;

  constructor(reason: WaitReason) {
    this.reason = reason;
  }

  extendTo(time: number): void {
    this.until = Math.max(this.until, time);
  }

  readyAt(): number {
    return this.until;
  }

  canKeep(): boolean {
    return true;
  }

  take(): void {}

  isAtRest(now: number): boolean {
    return this.until <= now;
  }
}
