import { backoffMs } from '../../base/index.js';
import type { Transport, WayOut } from '../../workers/index.js';

const FIRST_PROBE_MS = 500;
/** A probe costs nothing where the way out is broken, but may cost a job where it gives bad answers. */
const MAX_PROBE_MS = { broken: 10_000, worse: 60_000 };
/** A cost fades toward 1, so that a worker which gets no work for being slow is tried again. */
const COST_FADES_MS = 20_000;
/** Smaller differences are noise. */
const MIN_COST = 2;
const RESULTS_REMEMBERED = 50;
/** A way out that hangs up on this many hosts in a row is itself at fault. */
const HOSTS_TO_BLAME_IT = 3;

interface SetAside {
  cause: keyof typeof MAX_PROBE_MS;
  reason: string;
  since: number;
  failures: number;
  probeAt: number;
  isProbing: boolean;
}

/** A way out, with its load. One that fails at once would look idle and draw all traffic, so it is set aside. */
export class Worker {
  readonly name: string;
  readonly wayOut: WayOut;
  readonly transport: Transport;
  load = 0;
  setAside: SetAside | undefined;
  /** Whether a request has ever got through its way out. */
  hasWorked = false;
  /** The share of its recent requests that went badly, whatever the cause. At first it could be anything. */
  troubleRate = 0.5;
  /** The log-likelihood that it is worse than its peers. */
  evidence = 0;
  /** It gets no new request before this. */
  heldUntil = 0;
  /** When it last gave an answer that was not slow. */
  wellAt = Number.NEGATIVE_INFINITY;
  readonly #hungUpOn = new Set<string>();
  #results = 1;
  #hasJustFailed = false;
  #logCost = 0;
  #costAsOf = 0;

  constructor(name: string, wayOut: WayOut, transport: Transport) {
    this.name = name;
    this.wayOut = wayOut;
    this.transport = transport;
  }

  /** How many times as long as its peers it has been taking. */
  costAt(now: number): number {
    // One that fails is tried one request at a time, which soon shows whether it is to be set aside.
    if (this.#logCost === 0 || (this.#hasJustFailed && this.load === 0)) return 1;
    const cost = Math.exp(this.#fadedLogCost(now));
    return cost < MIN_COST ? 1 : cost;
  }

  observe(result: 'well' | 'slow' | 'failed', now: number): void {
    this.#results = Math.min(RESULTS_REMEMBERED, this.#results + 1);
    this.troubleRate += (Number(result !== 'well') - this.troubleRate) / this.#results;
    this.#hasJustFailed = result === 'failed';
    if (result === 'well') this.wellAt = now;
  }

  observeCost(ratio: number, weight: number, now: number): void {
    this.#logCost = (1 - weight) * this.#fadedLogCost(now) + weight * Math.log(ratio);
    this.#costAsOf = now;
  }

  gotThrough(): void {
    this.hasWorked = true;
    if (this.#hungUpOn.size > 0) this.#hungUpOn.clear();
  }

  /** Returns whether that can no longer be put down to the hosts. */
  hungUp(host: string): boolean {
    return this.#hungUpOn.size >= HOSTS_TO_BLAME_IT || this.#hungUpOn.add(host).size >= HOSTS_TO_BLAME_IT;
  }

  /** Sets it aside, or puts off its next probe. */
  suspend(cause: SetAside['cause'], reason: string, now: number, random: () => number, minWaitMs = 0): void {
    const { since = now, failures = 0, probeAt = now } = this.setAside ?? {};
    // The requests that were already on their way tell nothing new.
    if (now < probeAt) return;
    const waitMs = Math.max(minWaitMs, backoffMs(failures + 1, FIRST_PROBE_MS, MAX_PROBE_MS[cause], random));
    this.setAside = { cause, reason, since, failures: failures + 1, probeAt: now + waitMs, isProbing: false };
  }

  #fadedLogCost(now: number): number {
    return this.#logCost * Math.exp((this.#costAsOf - now) / COST_FADES_MS);
  }
}
