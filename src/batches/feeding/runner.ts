// Keeps this node's work in step with the store: which batches run, which jobs are overdue, and
// what goes back. All its reads of the queue happen in one routine, one at a time.
import type { Balancer } from '../../balancer/index.js';
import { type Clock, Routine } from '../../base/index.js';
import { settingsOf } from '../../job/index.js';
import { type BatchProgress, hostOfLane, type Store, type StoredBatch } from '../../store/index.js';
import { HeldBatch, type HeldParcel } from './held.js';
import { JobWindow, type WindowLimits } from './job-window.js';
import { LaneFeeder } from './lane-feeder.js';

const ROTATE_MS = 100;
const OVERDUE_PARCELS = 32;
const NEVER = Number.POSITIVE_INFINITY;

export interface RunnerEvents {
  onProgress(progress: BatchProgress): void;
  /** Parcels of this batch went back to the store. */
  onReturned(key: number): void;
  onError(error: unknown): void;
}

export class Runner {
  readonly #store: Store;
  readonly #balancer: Balancer;
  readonly #clock: Clock;
  readonly #events: RunnerEvents;
  readonly #window: JobWindow;
  readonly #feeder: LaneFeeder;
  readonly #routine: Routine;
  readonly #batches = new Map<number, HeldBatch>();
  /** The batches that may have stored jobs to end without running them. */
  readonly #expiring = new Set<HeldBatch>();
  readonly #changed = new Set<number>();
  readonly #returning: HeldParcel[] = [];
  #needsFullReload = true;
  #isDraining = false;
  #listedAt = 0;

  constructor(store: Store, balancer: Balancer, clock: Clock, limits: WindowLimits, events: RunnerEvents) {
    this.#store = store;
    this.#balancer = balancer;
    this.#clock = clock;
    this.#events = events;
    this.#routine = new Routine(clock, () => this.#step(), events.onError);
    this.#window = new JobWindow(store, balancer, clock, limits, {
      onLaneShrunk: (lane) => this.#feeder.review(lane) && this.#routine.wake(),
      onParcelReturned: (held) => {
        this.#returning.push(held);
        this.#routine.wake();
      },
      onCommitted: (progress) => this.#committed(progress),
      onPressure: () => this.#batches.forEach(this.#applyPause),
      onError: events.onError,
    });
    this.#feeder = new LaneFeeder(store, this.#window);
    this.#routine.wake();
  }

  get jobsInMemory(): number {
    return this.#window.size;
  }

  /** Why results cannot be stored just now, if they cannot. */
  get storeFailure(): unknown {
    return this.#window.committer.failure;
  }

  /** The batch has a new state or new parcels. Give the state, if known, for it to hold at once. */
  batchChanged(key: number, stored?: StoredBatch): void {
    const batch = this.#batches.get(key);
    if (batch && stored) this.#apply(batch, stored);
    this.#changed.add(key);
    this.#routine.wake();
  }

  /** Catches up with other nodes, in case a notice was lost. */
  poll(claimable: Iterable<number>): void {
    this.#needsFullReload = true;
    for (const key of claimable) this.#changed.add(key);
    this.#routine.wake();
  }

  /** Ends everything in memory without a result. The store is read afresh. */
  abandonAll(): void {
    for (const batch of this.#batches.values()) this.#drop(batch);
    this.poll([]);
  }

  /** Takes no more from the store, and gives back what has not started. */
  drain(): void {
    this.#isDraining = true;
    for (const batch of this.#batches.values()) this.#feeder.starve(batch);
  }

  async stop(): Promise<void> {
    await this.#routine.stop();
    for (const batch of this.#batches.values()) this.#drop(batch);
    await this.#window.committer.stop();
  }

  /** The jobs that wait in the store for each of these hosts. */
  async countStored(hosts: readonly string[]): Promise<Map<string, number>> {
    const counts = new Map(hosts.map((host) => [host, 0]));
    const lanes = [...this.#batches.values()].flatMap(({ key, lanes }) =>
      [...lanes.keys()].filter((lane) => counts.has(hostOfLane(lane))).map((lane) => ({ batch: key, lane })),
    );
    const unclaimed = await this.#store.countUnclaimed(lanes);
    lanes.forEach(({ lane }, at) => {
      counts.set(hostOfLane(lane), (counts.get(hostOfLane(lane)) ?? 0) + (unclaimed[at] ?? 0));
    });
    return counts;
  }

  async #step(): Promise<number> {
    await this.#returnParcels();
    if (this.#isDraining) return NEVER;
    await this.#reload();
    // A commit wakes the routine again.
    if (this.#window.committer.isBehind) return NEVER;
    const nextDueAt = await this.#endOverdue();
    const listed = await this.#feeder.listLanes();
    const fed = await this.#feeder.feedLanes();
    const now = this.#clock.now();
    if (listed) this.#listedAt = now;
    if (!this.#feeder.hasWork) return nextDueAt - now;
    if (listed || fed) return 0;
    if (now - this.#listedAt < ROTATE_MS) return Math.min(nextDueAt, this.#listedAt + ROTATE_MS) - now;
    this.#listedAt = now;
    if (this.#balancer.hasIdleSlots) this.#feeder.rotate();
    return 0;
  }

  async #returnParcels(): Promise<void> {
    const returning = [...this.#returning];
    if (returning.length === 0) return;
    await this.#store.release(returning.map(({ parcel }) => parcel));
    this.#returning.splice(0, returning.length);
    for (const key of new Set(returning.map(({ batch }) => batch.key))) {
      this.#changed.add(key);
      this.#events.onReturned(key);
    }
  }

  async #reload(): Promise<void> {
    const keys = [...this.#changed];
    const isFull = this.#needsFullReload;
    this.#changed.clear();
    this.#needsFullReload = false;
    try {
      if (isFull) {
        const unfinished = new Map(
          (await this.#store.unfinishedBatches()).map((stored) => [stored.key, stored]),
        );
        for (const key of new Set([...this.#batches.keys(), ...unfinished.keys()]))
          await this.#load(key, unfinished.get(key));
      }
      for (const key of keys) {
        if (!isFull) await this.#load(key, await this.#store.getBatch(key));
        this.#lookAgainAt(this.#batches.get(key));
      }
    } catch (error) {
      this.poll(keys);
      throw error;
    }
  }

  async #load(key: number, stored: StoredBatch | undefined): Promise<void> {
    const known = this.#batches.get(key);
    if (!stored || stored.finishedAt !== undefined) {
      if (known) this.#drop(known);
    } else if (known) this.#apply(known, stored);
    else {
      const defaults = settingsOf(await this.#store.defaultsOf(key));
      const batch = new HeldBatch(key, defaults, this.#clock.now() - (this.#clock.wall() - stored.createdAt));
      this.#batches.set(key, batch);
      this.#applyPause(batch);
      this.#apply(batch, stored);
      this.#lookAgainAt(batch);
    }
  }

  #apply(batch: HeldBatch, { state, total }: StoredBatch): void {
    batch.total = Math.max(batch.total, total);
    // A read that was under way can bring an older state, and a cancel is for good.
    if (state === batch.state || batch.state === 'cancelled') return;
    batch.state = state;
    this.#applyPause(batch);
    if (state === 'cancelled') this.#window.cancel(batch);
    if (state !== 'running') this.#feeder.starve(batch);
    this.#lookAgainAt(batch);
  }

  readonly #applyPause = (batch: HeldBatch): void => {
    this.#balancer.setPaused(batch.group, batch.state === 'paused' || this.#window.committer.isBehind);
  };

  #lookAgainAt(batch: HeldBatch | undefined): void {
    if (!batch || this.#isDraining) return;
    batch.dueAt = 0;
    this.#expiring.add(batch);
    this.#feeder.scan(batch);
  }

  /** Ends some stored jobs that are cancelled or past their deadline. Returns when there will be more. */
  async #endOverdue(): Promise<number> {
    let soonest = NEVER;
    for (const batch of this.#expiring) {
      const now = this.#clock.now();
      if (batch.dueAt <= now) {
        if (this.#window.committer.isFull) return NEVER;
        // Set first, so that news that comes during the look can bring it forward again.
        batch.dueAt = NEVER;
        const dueAt = await this.#endSome(batch, now).catch((error: unknown) => {
          batch.dueAt = 0;
          throw error;
        });
        batch.dueAt = Math.min(batch.dueAt, dueAt);
      }
      if (batch.dueAt === NEVER) this.#expiring.delete(batch);
      soonest = Math.min(soonest, batch.dueAt);
    }
    return soonest;
  }

  async #endSome(batch: HeldBatch, now: number): Promise<number> {
    const elapsedMs = batch.state === 'cancelled' ? undefined : Math.floor(now - batch.createdAt);
    if (elapsedMs !== undefined) {
      const dueMs = (await this.#store.nextDueMs(batch.key)) ?? NEVER;
      if (dueMs > elapsedMs) return batch.createdAt + dueMs;
    }
    const parcels = await this.#store.claimOverdue(batch.key, elapsedMs, OVERDUE_PARCELS);
    for (const parcel of parcels) this.#window.admit(parcel, batch, undefined);
    return parcels.length > 0 || elapsedMs !== undefined ? now : NEVER;
  }

  #committed(progress: BatchProgress[]): void {
    for (const entry of progress) {
      const batch = this.#batches.get(entry.batch.key);
      if (batch && entry.batch.finishedAt !== undefined) this.#drop(batch);
      else if (entry.children > 0) this.#lookAgainAt(batch);
      this.#events.onProgress(entry);
    }
    this.#routine.wake();
  }

  #drop(batch: HeldBatch): void {
    this.#batches.delete(batch.key);
    this.#expiring.delete(batch);
    batch.state = 'done';
    this.#feeder.starve(batch);
    this.#window.withdraw(batch.parcels, 'all');
  }
}
