// Keeps this node's work in step with the store: which batches run, which jobs are overdue, and
// what goes back. All its reads of the queue happen in one routine, one at a time.
import type { Balancer } from '../../balancer/index.js';
import { type Clock, NEVER, Routine } from '../../base/index.js';
import { poolOfLane, type Settings, settingsOf } from '../../job/index.js';
import {
  type BatchProgress,
  isSleeping,
  type Parcel,
  type Store,
  type StoredBatch,
} from '../../store/index.js';
import type { Finisher } from './finisher.js';
import { HeldBatch } from './held.js';
import { JobWindow, type WindowLimits } from './job-window.js';
import { Prefetcher } from './prefetcher.js';
import { Scanner } from './scanner.js';
import type { Seated } from './seats.js';

const BATCHES_A_READ = 500;
const OVERDUE_PARCELS = 32;
/** For overdue jobs that are in some node's memory, where they are about to end by themselves. */
const OVERDUE_RECHECK_MS = 50;
/** The time of day can jump, as when the machine wakes from sleep. */
const CLOCK_RECHECK_MS = 60_000;
const EVICT_EVERY_MS = 100;
const EVICTED_SHARE = 0.125;
/** How long a flow may go unfed, beside idle slots, while others want its seat. */
const UNFED_MS = 200;

export interface FeederEvents {
  onProgress(progress: BatchProgress): void;
  /** Parcels of this batch went back to the store, or woke there. */
  onReturned(key: number): void;
  onError(error: unknown): void;
}

export class Feeder {
  readonly #store: Store;
  readonly #balancer: Balancer;
  readonly #finisher: Finisher;
  readonly #clock: Clock;
  readonly #events: FeederEvents;
  readonly #window: JobWindow;
  readonly #prefetcher: Prefetcher;
  readonly #scanner: Scanner;
  readonly #routine: Routine;
  readonly #batches = new Map<number, HeldBatch>();
  /** Batches to read again, and whether each may have new jobs to find. */
  readonly #changed = new Map<number, boolean>();
  readonly #returning: Parcel[] = [];
  /** When to look for stored jobs that are to wake, cancelled or past their deadline. */
  #overdueAt = 0;
  #evictedAt = 0;

  constructor(
    store: Store,
    balancer: Balancer,
    finisher: Finisher,
    clock: Clock,
    limits: WindowLimits,
    events: FeederEvents,
  ) {
    const wake = (): void => this.#routine.wake();
    const onPressure = (): void => this.#batches.forEach(this.#applyPause);
    this.#store = store;
    this.#balancer = balancer;
    this.#finisher = finisher;
    this.#clock = clock;
    finisher.onPressure = onPressure;
    this.#events = events;
    this.#routine = new Routine(clock, () => this.#step(), events.onError);
    this.#window = new JobWindow(store, balancer, finisher, clock, limits, {
      onParcelClosed: ({ parcel, batch, hasWithdrawn }) => {
        if (batch.parcels.size === 0 && this.#batches.get(batch.key) === batch)
          this.#batches.delete(batch.key);
        if (hasWithdrawn) this.#returning.push(parcel);
        wake();
      },
      onCommitted: (progress) => this.#committed(progress),
      onPressure,
      onFinishing: (batch) => this.#applyPause(batch),
      onError: events.onError,
    });
    this.#prefetcher = new Prefetcher(store, this.#window, clock, {
      open: (parcels) => this.#open(parcels, ({ state }) => state === 'running' && !this.#window.isDraining),
      isContended: (flow) => this.#scanner.isContended(flow),
      onUnseated: (flow, restMs) => this.#scanLater(flow, restMs),
      onLow: wake,
    });
    this.#scanner = new Scanner(store, this.#prefetcher, balancer, clock, wake);
    this.checkStore();
    this.rescan();
  }

  get jobsInMemory(): number {
    return this.#window.size;
  }

  get hasUnstoredResults(): boolean {
    return this.#window.committer.hasResults;
  }

  /** Why results cannot be stored just now, if they cannot. */
  get storeFailure(): unknown {
    return this.#window.committer.failure;
  }

  checkStore(): void {
    this.#window.committer.checkStore();
  }

  flowsInMemory(key: number): { lane: string; jobs: number }[] {
    return [...(this.#batches.get(key)?.parcels ?? [])].map(({ parcel, open }) => ({
      lane: parcel.lane,
      jobs: open,
    }));
  }

  batchAdded(stored: StoredBatch): void {
    this.#lookAt(stored);
    this.#routine.wake();
  }

  /** The batch has a new state or new parcels. Give the state, if known, for it to hold at once. */
  batchChanged(key: number, stored?: StoredBatch): void {
    if (stored) this.#apply(key, stored);
    this.#changed.set(key, true);
    this.#routine.wake();
  }

  /** Catches up with other nodes, in case a notice was lost. */
  poll(claimable: Iterable<number>): void {
    for (const key of this.#batches.keys()) if (!this.#changed.has(key)) this.#changed.set(key, false);
    for (const key of claimable) this.#changed.set(key, true);
    this.#overdueAt = 0;
    this.#routine.wake();
  }

  /** Looks through all running batches, a page at a time. */
  rescan(): void {
    this.#scanner.scanAll();
    this.#routine.wake();
  }

  rulesChanged(): void {
    this.#scanner.hurry();
    this.#routine.wake();
  }

  /** Ends everything in memory without a result. The store is read afresh. */
  abandonAll(): void {
    for (const key of this.#batches.keys()) this.#apply(key, undefined);
    this.rescan();
  }

  /** Takes no more from the store, and gives back what has not started. */
  drain(): void {
    this.#window.isDraining = true;
    for (const key of this.#prefetcher.batches) this.#prefetcher.unseatBatch(key);
  }

  async stop(): Promise<void> {
    await this.#routine.stop();
    for (const key of this.#batches.keys()) this.#apply(key, undefined);
    this.#scanner.stop();
    await this.#finisher.stop();
    await this.#window.committer.stop();
  }

  async #step(): Promise<number> {
    // A mark can only be cleared while its parcel is held. The commit that does so wakes the routine again.
    if (!(this.#window.isDraining && this.#window.committer.hasMarks)) await this.#returnParcels();
    if (this.#window.isDraining) return NEVER;
    await this.#reload();
    // A commit wakes the routine again.
    if (this.#window.committer.isBehind) return NEVER;
    await this.#endOverdue();
    const hasScanned = await this.#scanner.run();
    const hasClaimed = await this.#prefetcher.claim();
    if (hasScanned || hasClaimed || this.#changed.size > 0) return 0;
    const now = this.#clock.now();
    const overdueInMs = this.#window.committer.isFull ? NEVER : this.#overdueAt - now;
    if (this.#scanner.isRefused || this.#prefetcher.backlog > 0) this.#makeRoom(now);
    return Math.min(
      overdueInMs,
      this.#scanner.hasWork || this.#prefetcher.backlog > 0 ? EVICT_EVERY_MS : NEVER,
    );
  }

  /** While slots stand idle and flows want seats, those that are not using theirs go back to the store. */
  #makeRoom(now: number): void {
    if (now - this.#evictedAt < EVICT_EVERY_MS) return;
    const idle = this.#balancer.idlePools();
    this.#evictedAt = now;
    if (idle.size === 0) return;
    const isStuck = (lane: string, unfedMs: number): boolean =>
      unfedMs >= UNFED_MS && idle.has(poolOfLane(lane));
    this.#prefetcher.evict(isStuck, this.#window.limits.jobs * EVICTED_SHARE);
  }

  #scanLater(flow: Seated, restMs = EVICT_EVERY_MS): void {
    const now = this.#clock.now();
    this.#scanner.scanLane(flow, Math.max(now + restMs, this.#balancer.blockedUntil(flow.lane, now)));
  }

  async #returnParcels(): Promise<void> {
    const returning = [...this.#returning];
    if (returning.length === 0) return;
    await this.#store.release(returning);
    this.#returning.splice(0, returning.length);
    this.#overdueAt = 0;
    const keys = [...new Set(returning.map(({ batch }) => batch))];
    const batches = await this.#readBatches(keys);
    for (const { batch, lane } of returning) {
      const stored = batches.get(batch);
      if (stored?.state === 'running') this.#scanLater({ batch, lane, priority: stored.priority });
    }
    for (const key of keys) this.#events.onReturned(key);
  }

  async #reload(): Promise<void> {
    const changed: [number, boolean][] = [];
    for (const entry of this.#changed) if (changed.push(entry) === BATCHES_A_READ) break;
    if (changed.length === 0) return;
    for (const [key] of changed) this.#changed.delete(key);
    const batches = await this.#readBatches(changed.map(([key]) => key));
    for (const [key, mayHaveJobs] of changed) {
      const stored = batches.get(key);
      this.#apply(key, stored);
      if (mayHaveJobs) this.#lookAt(stored);
    }
  }

  /** If the read fails, the batches are looked at again later. */
  async #readBatches(keys: number[]): Promise<Map<number, StoredBatch>> {
    try {
      return new Map((await this.#store.getBatches(keys)).map((stored) => [stored.key, stored]));
    } catch (error) {
      for (const key of keys) this.#changed.set(key, true);
      throw error;
    }
  }

  #lookAt(stored: StoredBatch | undefined): void {
    this.#overdueAt = 0;
    if (stored?.state === 'running') this.#scanner.scanBatch(stored);
  }

  /** Makes what is in memory agree with the batch as it is stored, or with its being gone. */
  #apply(key: number, stored: StoredBatch | undefined): void {
    const batch = this.#batches.get(key);
    if (batch && stored) {
      batch.update(stored);
      this.#applyPause(batch);
    }
    const state = batch && stored ? batch.state : stored?.state;
    if (state === 'running') return;
    if (batch && state === 'cancelled') this.#window.cancel(batch);
    this.#scanner.dropBatch(key);
    this.#prefetcher.unseatBatch(key);
    if (!batch || (stored && stored.finishedAt === undefined)) return;
    this.#batches.delete(key);
    this.#window.withdraw(batch.parcels, 'all');
  }

  readonly #applyPause = (batch: HeldBatch): void => {
    const { group, state } = batch;
    const isPaused = state === 'paused' || this.#window.committer.isBehind || this.#finisher.holdsBack(batch);
    if (isPaused !== group.isPaused) this.#balancer.setPaused(group, isPaused);
  };

  /** The batches of parcels that have just been claimed. Those of any batch that is not wanted go back. */
  async #open(
    parcels: readonly Parcel[],
    isWanted: (batch: HeldBatch) => boolean,
  ): Promise<Map<number, HeldBatch>> {
    const opened = new Map<number, HeldBatch>();
    try {
      // Taken now, since a batch is let go of with its last parcel, which may end during the read.
      const found = new Map<number, HeldBatch | undefined>();
      for (const { batch } of parcels) found.set(batch, this.#batches.get(batch));
      const unknown = [...found.keys()].filter((key) => !found.get(key));
      // Batches that come together mostly have the same defaults.
      const parsed = new Map<string, Settings>();
      for (const { batch, defaults } of await this.#store.openBatches(unknown)) {
        const settings = parsed.get(defaults) ?? settingsOf(JSON.parse(defaults));
        parsed.set(defaults, settings);
        found.set(batch.key, new HeldBatch(batch, settings, defaults.length, this.#clock));
      }
      for (const batch of found.values()) {
        if (!batch || !isWanted(batch)) continue;
        opened.set(batch.key, batch);
        this.#batches.set(batch.key, batch);
        this.#applyPause(batch);
      }
      return opened;
    } finally {
      for (const parcel of parcels) if (!opened.has(parcel.batch)) this.#returning.push(parcel);
    }
  }

  async #endOverdue(): Promise<void> {
    const now = this.#clock.now();
    if (this.#overdueAt > now || this.#window.committer.isFull) return;
    // Set first, so that news that comes during the look can bring it forward again.
    this.#overdueAt = NEVER;
    let waitMs = 0;
    try {
      const dueInMs = ((await this.#store.nextDueAt()) ?? NEVER) - this.#clock.wall();
      if (dueInMs > 0) waitMs = dueInMs === NEVER ? NEVER : Math.min(dueInMs, CLOCK_RECHECK_MS);
      else if (!(await this.#takeDue())) waitMs = OVERDUE_RECHECK_MS;
    } finally {
      this.#overdueAt = Math.min(this.#overdueAt, now + waitMs);
    }
  }

  /** Wakes what is to wake, and claims what is to be ended. Returns whether there was any. */
  async #takeDue(): Promise<boolean> {
    const woken = await this.#store.wake(this.#clock.wall());
    for (const key of woken) {
      this.#changed.set(key, true);
      this.#events.onReturned(key);
    }
    const parcels = await this.#store.claimOverdue(this.#clock.wall(), OVERDUE_PARCELS);
    const batches = await this.#open(parcels, () => true);
    for (const parcel of parcels) {
      const batch = batches.get(parcel.batch);
      if (batch) this.#window.admit(parcel, batch, undefined);
    }
    return parcels.length + woken.length > 0;
  }

  #postponed({ batch: { key, state, priority }, parcels }: BatchProgress): void {
    this.#overdueAt = 0;
    if (state !== 'running') return;
    for (const parcel of parcels)
      if (!isSleeping(parcel)) this.#scanLater({ batch: key, lane: parcel.lane, priority });
  }

  #committed(progress: BatchProgress[]): void {
    for (const entry of progress) {
      if (entry.batch.finishedAt !== undefined) this.#apply(entry.batch.key, entry.batch);
      else if (entry.children > 0) this.#lookAt(entry.batch);
      else if (entry.parcels.length > 0) this.#postponed(entry);
      this.#events.onProgress(entry);
    }
    this.#routine.wake();
  }
}
