// A node's own part of a limit that the cluster shares: what it may use without asking.

import { NEVER } from '../../base/index.js';
import { type Rule, SLOT_HOLD_MS, type WaitReason } from '../../job/index.js';
import type { Consumer, RuledLimit } from '../limit.js';
import { usableBurst } from '../rule.js';
import type { Report, Settlement, Supply } from './ledger.js';

/** A node stops using a grant this long after it asked, well before the ledger would take it back. */
const VALID_MS = 1500;
const TOKEN_HOLD_MS = 2500;
const ALONE_MS = 500;
const CONTENDED_MS = 50;

export abstract class Lease {
  readonly key: string;
  supply: Supply;
  readonly reason: WaitReason;
  readonly consumer: Consumer;
  /** Whether the ledger may still show this node. */
  isOnLedger = false;
  protected validUntil = 0;
  /** The most that this node may hold, given who else wants some. */
  protected share: number;
  /** Something was refused since the last report. */
  protected isStarved = false;
  /** A report will follow on its own, so that more refusals need not ask for one. */
  #isWaiting = false;
  readonly #requestReport: (lease: Lease, withinMs: number) => void;

  constructor(
    key: string,
    rule: Rule,
    reason: WaitReason,
    consumer: Consumer,
    requestReport: (lease: Lease, withinMs: number) => void,
  ) {
    this.key = key;
    this.supply = this.supplyOf(rule);
    this.share = this.supply.size;
    this.reason = reason;
    this.consumer = consumer;
    this.#requestReport = requestReport;
  }

  /** Gives up what is not needed, and says what is. */
  abstract report(now: number): Omit<Report, 'node'>;

  /** Takes a settlement that was written. Returns how soon to report again, if at all. */
  accept(settlement: Settlement, report: Report, askedAt: number): number | undefined {
    this.validUntil = askedAt + VALID_MS;
    this.isOnLedger = report.node in settlement.ledger.holders;
    this.share = settlement.share;
    this.receive(settlement);
    this.#isWaiting = report.want > settlement.granted;
    this.isStarved = false;
    this.consumer.wake();
    if (!this.isOnLedger) return undefined;
    if (this.#isWaiting && this.supply.rate > 0)
      return Math.min(ALONE_MS, Math.max(this.gatherMs, settlement.refillMs));
    return settlement.isContended ? CONTENDED_MS : ALONE_MS;
  }

  setRule(rule: Rule): void {
    const supply = this.supplyOf(rule);
    if (supply.size === this.supply.size && supply.rate === this.supply.rate) return;
    this.supply = supply;
    this.suspend();
    if (this.isOnLedger) this.#requestReport(this, 0);
  }

  isAtRest(): boolean {
    return !this.isOnLedger && !this.isStarved;
  }

  /** The ledger cannot be reached, so nothing more may be used. */
  suspend(): void {
    this.validUntil = 0;
  }

  protected abstract supplyOf(rule: Rule): Supply;

  protected abstract receive(settlement: Settlement): void;

  /** Reports that can wait are put off this long, so that one carries many. A small burst cannot wait long. */
  protected get gatherMs(): number {
    const { size, rate } = this.supply;
    return rate > 0 ? Math.min(20, (size / rate) * 100) : 20;
  }

  protected starve(): void {
    if (!this.isStarved && !this.#isWaiting) this.#requestReport(this, 0);
    this.isStarved = true;
  }

  protected reportSoon(): void {
    this.#requestReport(this, this.gatherMs);
  }
}

export class TokenLease extends Lease implements RuledLimit {
  #free = 0;
  #unspent = 0;
  #spent = 0;
  #tookAny = false;
  /** The least that would let a waiting request go. */
  #needed: number | undefined;

  readyAt(now: number, cost: number, kept: number): number {
    const needed = Math.min(cost, this.supply.size) + kept;
    if (this.#free >= needed && now < this.validUntil) return now;
    this.#needed = Math.min(this.#needed ?? needed, needed);
    this.starve();
    return NEVER;
  }

  canKeep(cost: number, kept: number): boolean {
    return cost + kept <= this.share;
  }

  take(_now: number, cost: number): void {
    this.#free = Math.max(0, this.#free - cost);
    this.#needed = undefined;
    this.#unspent += cost;
    this.#tookAny = true;
  }

  spend(_now: number, cost: number): void {
    this.#unspent -= cost;
    this.#spent += cost;
    // The bucket cannot refill a token's place until it hears that the token is spent.
    if (this.#free < cost) this.reportSoon();
  }

  release(cost: number, wasSpent: boolean): void {
    if (wasSpent) return;
    this.#unspent -= cost;
    this.#free = Math.min(this.supply.size, this.#free + cost);
  }

  report(now: number): Omit<Report, 'node'> {
    const demand = this.isStarved || this.#tookAny ? this.consumer.demand() : 0;
    this.#free = now < this.validUntil ? Math.min(this.#free, demand) : 0;
    const least = Math.min(this.#needed ?? 1, this.supply.size);
    // Too few to use would only keep another node from getting enough.
    if (this.#free < least && demand > 0) this.#free = 0;
    this.#tookAny = false;
    return {
      keep: this.#free + this.#unspent,
      spent: this.#spent,
      want: demand - this.#free,
      least: this.#free > 0 ? 1 : Math.min(least, demand),
    };
  }

  protected supplyOf(rule: Rule): Supply {
    return { size: usableBurst(rule), rate: rule.rate, holdMs: TOKEN_HOLD_MS };
  }

  protected receive({ granted }: Settlement): void {
    this.#needed = undefined;
    this.#free += granted;
  }
}

export class SlotLease extends Lease implements RuledLimit {
  #usable = 0;
  #running = 0;
  #peak = 0;
  #kept = 0;

  readyAt(now: number, _cost: number, kept: number): number {
    if (this.#running + Math.sign(kept) < this.#usable && now < this.validUntil) return now;
    this.starve();
    return NEVER;
  }

  canKeep(): boolean {
    return this.share > 1;
  }

  take(): void {
    this.#peak = Math.max(this.#peak, ++this.#running);
  }

  release(): void {
    this.#running--;
    if (this.#running >= this.#usable || (this.#running === 0 && this.consumer.demand() === 0))
      this.reportSoon();
  }

  report(now: number): Omit<Report, 'node'> {
    const needed = this.#running + this.consumer.demand();
    this.#usable = now < this.validUntil ? Math.min(this.#usable, needed, Math.max(1, this.#peak)) : 0;
    this.#peak = this.#running;
    this.#kept = Math.max(this.#running, this.#usable);
    return { keep: this.#kept, spent: 0, want: this.isStarved ? needed - this.#kept : 0 };
  }

  protected supplyOf({ concurrency }: Rule): Supply {
    return { size: concurrency, rate: 0, holdMs: SLOT_HOLD_MS };
  }

  protected receive({ granted, share }: Settlement): void {
    this.#usable = Math.min(share, this.#kept + granted);
  }
}
