// Limits that hold for a whole cluster. Each is a ledger in the database; all the leases that are
// due to report do so together, in one read and one write.
import { randomUUID } from 'node:crypto';
import type { Clock, Timer } from '../../base/index.js';
import type { Rule, WaitReason } from '../../job/index.js';
import type { Consumer, LimitSource, RuledLimit } from '../limit.js';
import { type Lease, SlotLease, TokenLease } from './leases.js';
import { settle } from './ledger.js';

const MAX_LEASES_A_ROUND = 500;
const AFTER_FAILURE_MS = 250;
/** At most, and at random, so that two nodes that collided do not again. */
const AFTER_COLLISION_MS = 4;

export interface LedgerBook {
  /** Since it was last out of reach. */
  readonly sinceOutageMs: number;
  readLimits(
    keys: readonly string[],
  ): Promise<{ now: number; rows: { key: string; version: string; state: string }[] }>;
  writeLimits(
    writes: { key: string; expected: string | undefined; state: string; expiresAt: number }[],
  ): Promise<string[]>;
}

export class ClusterLimits implements LimitSource {
  readonly #node = randomUUID();
  readonly #book: LedgerBook;
  readonly #clock: Clock;
  readonly #random: () => number;
  readonly #onError: (error: unknown) => void;
  readonly #planned = new Map<Lease, Timer>();
  readonly #due = new Set<Lease>();
  #round: Promise<void> | undefined;
  #closed = false;

  constructor(book: LedgerBook, clock: Clock, random: () => number, onError: (error: unknown) => void) {
    this.#book = book;
    this.#clock = clock;
    this.#random = random;
    this.#onError = onError;
  }

  tokens(key: string, rule: Rule, reason: WaitReason, consumer: Consumer): RuledLimit {
    return new TokenLease(`tokens ${key}`, rule, reason, consumer, this.#plan);
  }

  slots(key: string, rule: Rule, reason: WaitReason, consumer: Consumer): RuledLimit {
    return new SlotLease(`slots ${key}`, rule, reason, consumer, this.#plan);
  }

  /** Gives back what is held. To be called when nothing is waiting or running any more. */
  async close(): Promise<void> {
    this.#closed = true;
    await this.#round;
    for (const [lease, timer] of this.#planned) {
      timer.cancel();
      this.#due.add(lease);
    }
    this.#planned.clear();
    await this.#settleAll([...this.#due]).catch(this.#onError);
  }

  readonly #plan = (lease: Lease, withinMs: number): void => {
    if (this.#due.has(lease)) return;
    const at = this.#clock.now() + withinMs;
    const planned = this.#planned.get(lease);
    if (planned && planned.at <= at) return;
    planned?.cancel();
    if (withinMs < 1 || this.#closed) this.#markDue(lease);
    else
      this.#planned.set(
        lease,
        this.#clock.at(at, () => this.#markDue(lease)),
      );
  };

  #markDue(lease: Lease): void {
    this.#planned.delete(lease);
    this.#due.add(lease);
    if (!this.#closed) this.#round ??= this.#runRounds();
  }

  async #runRounds(): Promise<void> {
    for (await this.#nextTurn(); this.#due.size > 0 && !this.#closed; await this.#nextTurn()) {
      const leases: Lease[] = [];
      for (const lease of this.#due) if (leases.push(lease) === MAX_LEASES_A_ROUND) break;
      try {
        await this.#settleAll(leases);
      } catch (error) {
        this.#onError(error);
        for (const lease of [...leases, ...this.#due, ...this.#planned.keys()]) {
          lease.suspend();
          this.#due.delete(lease);
          this.#plan(lease, AFTER_FAILURE_MS);
        }
      }
    }
    this.#round = undefined;
  }

  /**
   * The scheduler looks at what was granted before the next report, which would otherwise take it for
   * unwanted and give it back, round after round. The rest of this turn's leases join meanwhile.
   */
  #nextTurn(): Promise<void> {
    return new Promise((resolve) => this.#clock.soon(resolve));
  }

  async #settleAll(leases: Lease[]): Promise<void> {
    if (leases.length === 0) return;
    const askedAt = this.#clock.now();
    // Made before the read, so that nothing is reported spent at a time earlier than it was.
    const reports = leases.map((lease) => {
      this.#due.delete(lease);
      lease.isOnLedger = true;
      return { lease, report: { node: this.#node, ...lease.report(askedAt) } };
    });
    const { now, rows } = await this.#book.readLimits(leases.map(({ key }) => key));
    const rowsByKey = new Map(rows.map((row) => [row.key, row]));
    const settled = reports.map(({ lease, report }) => {
      const row = rowsByKey.get(lease.key);
      const settlement = settle(
        row && JSON.parse(row.state),
        lease.supply,
        report,
        now,
        now - this.#book.sinceOutageMs,
      );
      const { ledger, expiresAt } = settlement;
      return {
        lease,
        report,
        settlement,
        write: { key: lease.key, expected: row?.version, state: JSON.stringify(ledger), expiresAt },
      };
    });
    const written = new Set(await this.#book.writeLimits(settled.map(({ write }) => write)));
    for (const { lease, report, settlement } of settled) {
      const nextMs = written.has(lease.key)
        ? lease.accept(settlement, report, askedAt)
        : this.#random() * AFTER_COLLISION_MS;
      if (nextMs !== undefined) this.#plan(lease, nextMs);
    }
  }
}
