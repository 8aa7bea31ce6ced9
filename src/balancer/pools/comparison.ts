// Tells a bad worker from a bad host. A failure is held against a worker once another has succeeded
// on the same host, and dropped once another has failed there too. The evidence adds up by Page's
// CUSUM test, so that peers which often fail themselves make it harder to stand out.
import type { Worker } from './worker.js';

const SET_ASIDE_EVIDENCE = 11;
/** The share of requests that go badly through a bad worker, and at least through a good one. */
const BAD_RATE = 0.9;
const MIN_PEER_RATE = 0.05;
/** A failure on a host that no other worker has tried counts for this much of one that is confirmed. */
const UNCONFIRMED_WEIGHT = 0.25;
/** After this many failures with no word from a peer, a worker waits for one, so that failing fast gains it nothing. */
const HOLD = { afterFailures: 3, forMs: 1000 };
const FAILURE_COST = 10;
const MUCH_SLOWER = { ratio: 4, byMs: 500 };
/** Added to both sides of a ratio, since a few milliseconds either way mean nothing. */
const NOISE_MS = 20;
/** A slow worker's probes hold up jobs for at most this share of the time. */
const SLOW_PROBE_SHARE = 0.1;

interface Trial {
  tookMs: number | undefined;
  failedAt: number | undefined;
  /** Failures that no other worker's result has yet confirmed or explained. */
  open: number;
  reason: string;
}

/** How each worker last fared on one host. */
export type Trials = Map<Worker, Trial>;

export class Comparison {
  readonly #workers: () => readonly Worker[];
  readonly #random: () => number;
  /** Each worker's failures since a peer last reported, and how many were on hosts that no other had tried. */
  readonly #unheard = new Map<Worker, { failures: number; alone: number; reason: string }>();
  /** The geometric mean of recent answers' times, for hosts that only one worker has tried. */
  #logTypicalMs: number | undefined;

  constructor(workers: () => readonly Worker[], random: () => number) {
    this.#workers = workers;
    this.#random = random;
  }

  /** Returns the likelier cause. */
  failed(worker: Worker, trials: Trials, reason: string, now: number): 'worker' | 'host' | 'unknown' {
    const peers = this.#peerTrials(worker, trials);
    const isExplained = peers.filter(({ failedAt }) => failedAt !== undefined).length * 2 > peers.length;
    const before = trials.get(worker);
    const wasSuspected =
      worker.evidence > 0 ||
      this.#unheard.has(worker) ||
      worker.setAside !== undefined ||
      (before?.open ?? 0) > 0;
    const open = isExplained ? 0 : (before?.open ?? 0) + 1;
    trials.set(worker, { tookMs: before?.tookMs, failedAt: now, open, reason });
    for (const peer of peers) peer.open = 0;
    worker.observe('failed', now);
    this.#hearFrom(worker, undefined);
    if (isExplained) return 'host';
    worker.observeCost(FAILURE_COST, 0.25, now);
    if (worker.setAside) worker.suspend('worse', worker.setAside.reason, now, this.#random);
    const run = this.#unheard.get(worker) ?? { failures: 0, alone: 0, reason };
    this.#unheard.set(worker, run);
    if (trials.size === 1 && !before) run.alone++;
    if (++run.failures >= HOLD.afterFailures && this.#peersOf(worker).length > 0)
      worker.heldUntil = now + HOLD.forMs;
    return wasSuspected ? 'worker' : 'unknown';
  }

  succeeded(worker: Worker, trials: Trials, sentAt: number, now: number): void {
    const tookMs = now - sentAt;
    const theirs = this.#peerTrials(worker, trials).flatMap((trial) => trial.tookMs ?? []);
    const usualMs = theirs.length > 0 ? mean(theirs) : this.#typicalMs(tookMs);
    const ratio = (tookMs + NOISE_MS) / (usualMs + NOISE_MS);
    const isSlow = ratio > MUCH_SLOWER.ratio && tookMs - usualMs > MUCH_SLOWER.byMs;
    const ownMs = mean([trials.get(worker)?.tookMs ?? tookMs, tookMs]);
    trials.set(worker, { tookMs: ownMs, failedAt: undefined, open: 0, reason: '' });
    this.#hearFrom(worker, now);
    for (const [other, trial] of trials) {
      if (trial.open > 0 && other.wellAt < (trial.failedAt ?? 0))
        this.#accuse(other, trial.open, failsWhere(trial.reason), now);
      trial.open = 0;
    }
    worker.observeCost(ratio, theirs.length > 0 ? 0.5 : 0.15, now);
    // If it has answered well while this request ran, the URL is what is slow.
    const isOwnFault = isSlow && worker.wellAt < sentAt;
    worker.observe(isSlow ? 'slow' : 'well', now);
    if (isOwnFault) {
      const reason = `It takes ${Math.round(tookMs)} ms where other workers take ${Math.round(usualMs)}.`;
      this.#accuse(
        worker,
        theirs.length > 0 ? 1 : UNCONFIRMED_WEIGHT,
        reason,
        now,
        tookMs / SLOW_PROBE_SHARE,
      );
    }
    if (isSlow) return;
    worker.evidence = Math.max(0, worker.evidence + Math.log((1 - BAD_RATE) / (1 - this.#peerRate(worker))));
    if (worker.setAside && sentAt >= worker.setAside.since) worker.setAside = undefined;
  }

  /** A worker has reported, which ends the others' wait. If it did well, their failures count a little. */
  #hearFrom(worker: Worker, wellAt: number | undefined): void {
    for (const [other, { alone, reason }] of this.#unheard) {
      if (other === worker && wellAt === undefined) continue;
      this.#unheard.delete(other);
      other.heldUntil = 0;
      if (other !== worker && wellAt !== undefined && alone > 0)
        this.#accuse(other, alone * UNCONFIRMED_WEIGHT, failsWhere(reason), wellAt);
    }
  }

  #accuse(worker: Worker, weight: number, reason: string, now: number, minWaitMs = 0): void {
    const evidence = worker.evidence + weight * Math.log(BAD_RATE / this.#peerRate(worker));
    worker.evidence = Math.min(SET_ASIDE_EVIDENCE, evidence);
    if (evidence < SET_ASIDE_EVIDENCE || this.#peersOf(worker).length === 0) return;
    worker.suspend('worse', reason, now, this.#random, minWaitMs);
  }

  #peerRate(worker: Worker): number {
    const rate = mean(this.#peersOf(worker).map(({ troubleRate }) => troubleRate)) || 0;
    return Math.min(BAD_RATE, Math.max(MIN_PEER_RATE, rate));
  }

  #peersOf(worker: Worker): Worker[] {
    return this.#workers().filter((other) => other !== worker && !other.setAside);
  }

  #peerTrials(worker: Worker, trials: Trials): Trial[] {
    return this.#peersOf(worker).flatMap((peer) => trials.get(peer) ?? []);
  }

  #typicalMs(tookMs: number): number {
    const log = Math.log(tookMs + 1);
    const before = this.#logTypicalMs ?? log;
    this.#logTypicalMs = before + (log - before) / 50;
    return Math.exp(before);
  }
}

function failsWhere(reason: string): string {
  return `It fails where other workers succeed. Its last failure: ${reason}`;
}

function mean(values: readonly number[]): number {
  return values.reduce((sum, value) => sum + value, 0) / values.length;
}
