// Additive increase, multiplicative decrease (Chiu and Jain, 1989), as in TCP.

import { NEVER } from '../../base/index.js';
import type { WaitReason } from '../../job/index.js';
import type { Limit } from '../limit.js';
import { FirstWindow } from './first-window.js';

const DECREASE = 0.9;
/** Three refusals in a row pass this, and a URL here and there that always fails does not. */
const OVERLOAD = { weight: 0.15, share: 0.3 };
/** It creeps near the level that was last refused, as CUBIC does, and hurries when well past it. */
const INCREASE = { near: 0.25, atLeast: 1, share: 1 / 8 };
const LIFT_AFTER_MS = 60_000;

export class AdaptiveConcurrency implements Limit {
  reason: WaitReason = 'not_answering';
  /** Requests at a time. None while the host is not overloaded. */
  limit: number | undefined;
  /** Requests that may hang and teach it nothing. There is always room for one beside them. */
  bystanders: { readonly running: number } | undefined;
  readonly #firstWindow = new FirstWindow();
  #running = 0;
  #overload = 0;
  #lastRefused: WeakRef<object> | undefined;
  #cut = { at: Number.NEGATIVE_INFINITY, from: 0 };

  readyAt(now: number, _cost: number, kept: number): number {
    const wanted = this.#running + Math.sign(kept) + 1;
    this.reason = this.limit === undefined ? 'not_answering' : 'overloaded';
    if (this.limit !== undefined)
      return wanted <= Math.max(this.limit, (this.bystanders?.running ?? 0) + 1) ? now : NEVER;
    return this.#firstWindow.readyAt(now, wanted);
  }

  canKeep(): boolean {
    return (this.limit ?? 2) >= 2;
  }

  take(now: number): void {
    this.#running++;
    this.#firstWindow.sent(now);
  }

  release(): void {
    this.#running--;
  }

  isAtRest(): boolean {
    return this.#running === 0;
  }

  answered(): void {
    this.#firstWindow.answered();
  }

  /** @param job Tells one job's refusals from another's. */
  refused(job: object, sentAt: number, now: number): void {
    if (job === this.#lastRefused?.deref()) return;
    this.#lastRefused = new WeakRef(job);
    this.#overload += (1 - this.#overload) * OVERLOAD.weight;
    if (this.limit === undefined && this.#overload < OVERLOAD.share) return;
    // The refused request's slot is not filled again, which finds the host's capacity in one round.
    let limit = Math.min(this.limit ?? NEVER, this.#running);
    if (sentAt > this.#cut.at) {
      this.#cut = { at: now, from: limit };
      limit *= DECREASE;
    }
    this.limit = Math.max(1, limit);
  }

  /** @param configured 0 for none. */
  succeeded(now: number, configured: number): void {
    const { limit } = this;
    this.#overload *= 1 - OVERLOAD.weight;
    if (limit === undefined) return;
    const isNear = limit >= this.#cut.from && limit < this.#cut.from + 1;
    const perRound = isNear
      ? INCREASE.near
      : Math.max(INCREASE.atLeast, (limit - this.#cut.from) * INCREASE.share);
    // Room that is not used shows nothing about what the host can take.
    if (this.#running + 1 >= limit / 2) this.limit = limit + perRound / limit;
    if (limit >= (configured || NEVER) || now - this.#cut.at > LIFT_AFTER_MS) this.lift();
  }

  lift(): void {
    this.limit = undefined;
    this.#lastRefused = undefined;
  }
}
