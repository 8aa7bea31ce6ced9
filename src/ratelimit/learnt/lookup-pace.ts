import type { Limit } from '../limit.js';
import { nextTurnAt } from './adaptive-pace.js';
import { RateMeter } from './rate-meter.js';

const HOSTS_TO_CONVINCE = 3;
const PROBES_A_SECOND = 5;
/** A resolver that is back within this was limiting our rate. One that takes longer was down. */
const HICCUP_MS = 3000;
const MIN_RATE = 20;
const RATE_GAIN = 0.1;
const LIFT_AFTER_MS = 30_000;

type State =
  | { phase: 'well'; failedHosts: Set<string> }
  /** `hasGivenUp`: it has been failing for too long, so each job is left to get its own error. */
  | { phase: 'failing'; since: number; hasGivenUp: boolean }
  | { phase: 'paced'; since: number; rate: number };

/** The pace for requests that need a name looked up, while our own resolver fails or refuses. */
export class LookupPace implements Limit {
  readonly reason = 'dns';
  readonly #patience: { downAfterMs: number; outageMs: number };
  readonly #found = new RateMeter();
  #state: State = { phase: 'well', failedHosts: new Set() };
  #hasWorked = false;
  #nextAt = 0;

  constructor(patience: { downAfterMs: number; outageMs: number }) {
    this.#patience = patience;
  }

  get isHolding(): boolean {
    return this.#state.phase === 'paced' || (this.#state.phase === 'failing' && !this.#state.hasGivenUp);
  }

  readyAt(now: number): number {
    return this.isHolding ? this.#nextAt : now;
  }

  canKeep(): boolean {
    return false;
  }

  take(now: number): void {
    const rate = this.#state.phase === 'paced' ? this.#state.rate : PROBES_A_SECOND;
    this.#nextAt = nextTurnAt(this.#nextAt, now, rate);
  }

  isAtRest(): boolean {
    return true;
  }

  /** Returns whether the request is to wait for the resolver, at no cost to its job. */
  failed(host: string, sentAt: number, now: number): boolean {
    const state = this.#state;
    if (state.phase === 'failing') {
      state.hasGivenUp = now - state.since >= this.#patience[this.#hasWorked ? 'outageMs' : 'downAfterMs'];
      return !state.hasGivenUp;
    }
    if (state.phase === 'well' && state.failedHosts.add(host).size < HOSTS_TO_CONVINCE) return false;
    if (state.phase === 'well' || sentAt >= state.since)
      this.#state = { phase: 'failing', since: now, hasGivenUp: false };
    return true;
  }

  succeeded(sentAt: number, now: number): void {
    const state = this.#state;
    this.#hasWorked = true;
    this.#found.count(now);
    if (state.phase === 'well') state.failedHosts.clear();
    else if (
      now - state.since > (state.phase === 'paced' ? LIFT_AFTER_MS : HICCUP_MS) &&
      sentAt > state.since
    )
      this.#state = { phase: 'well', failedHosts: new Set() };
    else if (state.phase === 'paced') state.rate += RATE_GAIN;
    else if (sentAt > state.since) {
      this.#state = { phase: 'paced', since: now, rate: Math.max(MIN_RATE, 0.9 * this.#found.perSecond) };
      this.#nextAt = now;
    }
  }
}
