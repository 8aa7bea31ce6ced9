import { randomUUID } from 'node:crypto';
import { SLOT_HOLD_MS } from '../../job/index.js';
import type { Cluster, ClusterListener, LimitRow, LimitWrite, Notice } from '../cluster.js';
import type { Parcel } from '../parcel.js';
import { Database } from './database.js';
import { readLimits, writeLimits } from './limits.js';
import { AUDIT_PAGE, isAnySilent, reap, register, renew, resign, takeCensus, tidy } from './node-lease.js';
import { CHANNEL, Notices } from './notices.js';
import { type Claimant, releaseStrays } from './parcels.js';

/** The node counts itself cut off after this many heartbeats without an answer. */
const MISSED_BEATS = 3;
const POOL_CONNECTIONS = 10;
/** Statements get a share of the lease, or of this if the lease is shorter. */
const MIN_TIMEOUT_MS = 3000;

export interface MembershipOptions {
  url: string;
  /** How long a silent node keeps its claims. */
  leaseMs: number;
  onError(error: unknown): void;
}

/** This process as one node among equals: its lease, its claims, and its word with the others. */
export class Membership implements Cluster {
  readonly db: Database;
  peers: Cluster['peers'] = { count: 0, running: 0, callers: 0 };
  /** Names this process's sessions. Its id as a node adds a number, which changes if it is reaped. */
  readonly #name = `fetchyard-${randomUUID()}`;
  readonly #options: MembershipOptions;
  /** For the heartbeat, which must wait behind nothing. It also listens, so each beat shows that notices can arrive. */
  readonly #lifeline: Database;
  readonly #notices: Notices;
  readonly #held = new Map<number, Parcel>();
  readonly #claimsUnderWay = new Set<number>();
  #listener: ClusterListener | undefined;
  #lives = 0;
  #claims = 0;
  #auditedUpTo = { batch: 0, pause: '' };
  #renewedAt = Number.NEGATIVE_INFINITY;
  #reachableSince = 0;
  #hadOutage = false;

  constructor(options: MembershipOptions) {
    this.#options = options;
    const common = { url: options.url, name: this.#name, onError: options.onError };
    const timeoutMs = (share: number): number => Math.max(MIN_TIMEOUT_MS, options.leaseMs) * share;
    const listener = { channel: CHANNEL, onPayload: (payload: string) => this.#notices.hear(payload) };
    this.db = new Database({ ...common, connections: POOL_CONNECTIONS, timeoutMs: timeoutMs(0.75) });
    this.#lifeline = new Database({ ...common, connections: 1, timeoutMs: timeoutMs(0.25), listener });
    this.#notices = new Notices(
      this.db,
      this.#name,
      (notice) => this.#listener?.onNotice(notice),
      options.onError,
    );
  }

  get node(): string {
    return `${this.#name}/${this.#lives}`;
  }

  get heartbeatMs(): number {
    return this.#options.leaseMs / 10;
  }

  get isReachable(): boolean {
    return performance.now() - this.#renewedAt < MISSED_BEATS * this.heartbeatMs;
  }

  get sinceOutageMs(): number {
    if (!this.isReachable) return 0;
    return this.#hadOutage ? performance.now() - this.#reachableSince : Number.POSITIVE_INFINITY;
  }

  get statements(): number {
    return this.db.statements + this.#lifeline.statements;
  }

  async join(): Promise<void> {
    const silentMs = Math.min(MISSED_BEATS * this.heartbeatMs, SLOT_HOLD_MS);
    const mayFollowOutage = await isAnySilent(this.#lifeline, silentMs, this.#options.leaseMs);
    await register(this.#lifeline, this.node, this.#options.leaseMs);
    this.#renewed();
    this.#hadOutage = mayFollowOutage;
  }

  async heartbeat(): Promise<void> {
    const { leaseMs } = this.#options;
    try {
      const load = this.#listener?.load() ?? { running: 0, callers: 0 };
      if (!(await renew(this.#lifeline, this.node, leaseMs, load))) {
        this.#lives++;
        this.#held.clear();
        this.#listener?.onLeaseLost();
        await register(this.#lifeline, this.node, leaseMs);
      }
      this.#renewed();
    } catch (error) {
      this.#renewedAt = Number.NEGATIVE_INFINITY;
      this.db.distrust();
      throw error;
    }
  }

  /** Kept apart from the heartbeat, which must never wait behind another node's locks. */
  async poll(): Promise<void> {
    // After an outage every lease looks old, and the others get a whole one in which to come back.
    const mayJudge = this.isReachable && performance.now() - this.#reachableSince >= this.#options.leaseMs;
    const freed = mayJudge ? await reap(this.db, this.node) : [];
    // After an outage the limits' rows look expired, until the nodes that hold their slots have come back.
    await tidy(this.db, { withLimits: this.sinceOutageMs > SLOT_HOLD_MS });
    const answered = Math.min(this.#claims + 1, ...this.#claimsUnderWay) - 1;
    freed.push(
      ...(await releaseStrays(this.db, { node: this.node, claim: answered }, [...this.#held.keys()])),
    );
    for (const key of freed) this.announce({ type: 'batch', key });
    const { audited, claimable, pauses, ...peers } = await takeCensus(this.db, this.node, this.#auditedUpTo);
    this.#auditedUpTo = { batch: audited[AUDIT_PAGE - 1] ?? 0, pause: pauses[AUDIT_PAGE - 1]?.origin ?? '' };
    this.peers = peers;
    for (const pause of pauses) this.#listener?.onNotice({ type: 'pause', ...pause });
    this.#listener?.onPoll(new Set([...freed, ...claimable]));
  }

  /** Runs a claim, and remembers what it brought. */
  async claim(run: (claimant: Claimant) => Promise<Parcel[]>): Promise<Parcel[]> {
    const claimant = { node: this.node, claim: ++this.#claims };
    this.#claimsUnderWay.add(claimant.claim);
    try {
      const parcels = await run(claimant);
      if (claimant.node !== this.node) return [];
      for (const parcel of parcels) this.#held.set(parcel.id, parcel);
      return parcels;
    } finally {
      this.#claimsUnderWay.delete(claimant.claim);
    }
  }

  forget(parcels: Iterable<Parcel>): void {
    for (const parcel of parcels) if (this.#held.get(parcel.id) === parcel) this.#held.delete(parcel.id);
  }

  listen(listener: ClusterListener): void {
    this.#listener = listener;
  }

  announce(notice: Notice): void {
    this.#notices.send(notice);
  }

  readLimits(keys: readonly string[]): Promise<{ now: number; rows: LimitRow[] }> {
    return readLimits(this.db, keys);
  }

  writeLimits(writes: readonly LimitWrite[]): Promise<string[]> {
    return writeLimits(this.db, writes);
  }

  /** Hands back every claim at once. Should that fail, the lease running out does the same. */
  async leave(): Promise<void> {
    this.#listener = undefined;
    await resign(this.db, this.node).catch(this.#options.onError);
    for (const key of new Set([...this.#held.values()].map(({ batch }) => batch)))
      this.announce({ type: 'batch', key });
    await this.#notices.close();
    await this.disconnect();
  }

  async disconnect(): Promise<void> {
    await Promise.all([this.db.close(), this.#lifeline.close()]);
  }

  #renewed(): void {
    if (!this.isReachable) {
      this.#hadOutage = this.#reachableSince > 0;
      this.#reachableSince = performance.now();
    }
    this.#renewedAt = performance.now();
  }
}
