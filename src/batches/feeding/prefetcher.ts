// Keeps a little of each seated flow in memory, claiming more as it runs low.
import { type Clock, LinkedQueue, Place } from '../../base/index.js';
import type { Priority } from '../../job/index.js';
import { countJobs, MAX_PARCEL_JOBS, type Parcel, type Store, type StoredFlow } from '../../store/index.js';
import type { FlowCounts, HeldBatch, HeldParcel } from './held.js';
import { type JobWindow, PARCEL_WEIGHT } from './job-window.js';
import { type Seated, Seats } from './seats.js';

const MAX_FLOWS_A_CLAIM = 256;
const MAX_PREFETCH_PARCELS = 32;
/** Past this much of the window a flow gets one parcel at a time, so that there is room for all. */
const DEEP_PREFETCH_SHARE = 0.75;
const CLAIM_BYTES_SHARE = 0.125;
/** A flow that has had its seat this long gives it up to the batches that wait for the same host. */
const TURN_MS = 1000;

export interface PrefetcherEvents {
  /** Opens the batches of these parcels. One that cannot be run just now is left out. */
  open(parcels: readonly Parcel[]): Promise<Map<number, HeldBatch>>;
  isContended(flow: Seated): boolean;
  /** The flow has lost its seat, and may have jobs left in the store. */
  onUnseated(flow: Seated, restMs?: number): void;
  onLow(): void;
}

class Feed implements FlowCounts, Seated {
  readonly batch: number;
  readonly lane: string;
  readonly parcels = new Set<HeldParcel>();
  /** Among those that want more. */
  readonly lowPlace: Place<Feed> = new Place(this);
  /** Among those that are seated, the longest unfed first. */
  readonly fedPlace: Place<Feed> = new Place(this);
  priority: Priority = 'normal';
  stored = 0;
  unstarted = 0;
  underWay = 0;
  seats = 0;
  seatedAt = 0;
  fedAt = 0;
  /** Parcels to claim at a time. It grows while the flow keeps running dry. */
  prefetch = 1;
  /** More is claimed when `unstarted` falls to this. */
  lowWater = 0;
  readonly onShrunk: () => void;

  constructor({ batch, lane }: StoredFlow, review: (feed: Feed) => void) {
    this.batch = batch;
    this.lane = lane;
    this.onShrunk = () => review(this);
  }
}

export class Prefetcher {
  readonly seats: Seats;
  readonly #store: Store;
  readonly #window: JobWindow;
  readonly #clock: Clock;
  readonly #events: PrefetcherEvents;
  /** By batch, then by lane. */
  readonly #feeds = new Map<number, Map<string, Feed>>();
  readonly #low = new LinkedQueue<Feed>();
  readonly #fed = new LinkedQueue<Feed>();

  constructor(store: Store, window: JobWindow, clock: Clock, events: PrefetcherEvents) {
    this.seats = new Seats(window.limits.jobs);
    this.#store = store;
    this.#window = window;
    this.#clock = clock;
    this.#events = events;
  }

  /** Flows that wait for their next parcel. */
  get backlog(): number {
    return this.#low.size;
  }

  get batches(): Iterable<number> {
    return this.#feeds.keys();
  }

  isSeated({ batch, lane }: StoredFlow): boolean {
    return (this.#feeds.get(batch)?.get(lane)?.seats ?? 0) > 0;
  }

  seat(flow: StoredFlow, priority: Priority): void {
    const feeds = this.#feeds.get(flow.batch) ?? new Map<string, Feed>();
    const feed = feeds.get(flow.lane) ?? new Feed(flow, this.#review);
    this.#feeds.set(flow.batch, feeds.set(flow.lane, feed));
    // Its last jobs may still hold seats, but this is a new turn.
    if (feed.stored === 0) feed.seatedAt = this.#clock.now();
    if (feed.seats === 0) this.#touch(feed);
    this.#resize(feed, 0);
    feed.priority = priority;
    feed.stored = flow.jobs;
    this.#review(feed);
  }

  /** Stops feeding a batch, and gives back its jobs that have not started. */
  unseatBatch(key: number): void {
    for (const feed of this.#feeds.get(key)?.values() ?? []) this.#unseat(feed);
  }

  /** Gives back the flows that have gone unfed the longest, as far as they are judged to be stuck. */
  evict(isStuck: (lane: string, unfedMs: number) => boolean, seats: number): void {
    const now = this.#clock.now();
    const stuck: Feed[] = [];
    let freed = 0;
    for (const feed of this.#fed) {
      if (freed >= seats) break;
      if (feed.unstarted === 0 && feed.lowPlace.queue) continue;
      if (!isStuck(feed.lane, now - feed.fedAt)) continue;
      stuck.push(feed);
      freed += feed.seats;
    }
    for (const feed of stuck) {
      this.#unseat(feed);
      // Or it would take its seat back before the flows that it made room for.
      this.#events.onUnseated(feed, TURN_MS);
    }
  }

  /** Returns whether there was room to claim anything. */
  async claim(): Promise<boolean> {
    const orders = this.#takeOrders();
    if (orders.length === 0) return false;
    const maxBytes = Math.ceil(this.#window.limits.bytes * CLAIM_BYTES_SHARE);
    const claims = orders.map(({ feed: { batch, lane }, parcels }) => ({ batch, lane, parcels }));
    const parcels = await this.#store.claim(claims, maxBytes);
    const wasCutShort = parcels.reduce((bytes, { jobs }) => bytes + jobs.length, 0) >= maxBytes;
    const batches = await this.#events.open(parcels);
    const byFlow = new Map<string, Parcel[]>();
    for (const parcel of parcels) {
      const key = `${parcel.batch} ${parcel.lane}`;
      byFlow.set(key, [...(byFlow.get(key) ?? []), parcel]);
    }
    for (const { feed, parcels: asked } of orders) {
      const claimed = byFlow.get(`${feed.batch} ${feed.lane}`) ?? [];
      const batch = batches.get(feed.batch);
      const jobs = claimed.reduce((sum, { pending }) => sum + countJobs(pending), 0);
      const isDry = claimed.length < asked && !wasCutShort;
      if (feed.unstarted === 0 && feed.lowWater > 0)
        feed.prefetch = Math.min(MAX_PREFETCH_PARCELS, feed.prefetch * 2);
      feed.lowWater = jobs >> 1;
      feed.stored = isDry || (jobs > 0 && !batch) ? 0 : Math.max(0, feed.stored - jobs);
      feed.lowPlace.leave();
      if (batch) for (const parcel of claimed) this.#window.admit(parcel, batch, feed);
      this.#touch(feed);
      this.#review(feed);
    }
    return true;
  }

  #takeOrders(): { feed: Feed; parcels: number }[] {
    const orders: { feed: Feed; parcels: number }[] = [];
    let { fullness } = this.#window;
    // The flows keep their place until they are fed, so that a claim that fails loses none of them.
    for (const feed of this.#low) {
      if (fullness >= 1 || orders.length === MAX_FLOWS_A_CLAIM) break;
      const spare = Math.floor(
        ((DEEP_PREFETCH_SHARE - fullness) * this.#window.limits.jobs) / MAX_PARCEL_JOBS,
      );
      const parcels = Math.max(1, Math.min(feed.prefetch, spare));
      orders.push({ feed, parcels });
      fullness += Math.min(feed.stored, parcels * MAX_PARCEL_JOBS) / this.#window.limits.jobs;
    }
    return orders;
  }

  readonly #review = (feed: Feed): void => {
    const wantsMore = feed.stored > 0 && feed.unstarted <= feed.lowWater && !feed.lowPlace.queue;
    if (wantsMore && feed.lowWater > 0 && this.#hasHadItsTurn(feed)) {
      feed.stored = 0;
      this.#events.onUnseated(feed);
    } else if (wantsMore && !this.#window.isBackedUp(feed)) {
      this.#low.push(feed.lowPlace);
      this.#events.onLow();
    }
    const waiting = feed.unstarted + feed.stored;
    this.#resize(feed, waiting && Math.max(PARCEL_WEIGHT, Math.min(MAX_PARCEL_JOBS, waiting)));
    if (waiting > 0) return;
    feed.fedPlace.leave();
    const feeds = this.#feeds.get(feed.batch);
    if (feed.parcels.size > 0 || feeds?.get(feed.lane) !== feed) return;
    feeds.delete(feed.lane);
    if (feeds.size === 0) this.#feeds.delete(feed.batch);
  };

  #hasHadItsTurn(feed: Feed): boolean {
    return this.#events.isContended(feed) && this.#clock.now() - feed.seatedAt > TURN_MS;
  }

  #unseat(feed: Feed): void {
    feed.stored = 0;
    feed.lowPlace.leave();
    this.#window.withdraw(feed.parcels, 'unstarted');
    this.#review(feed);
  }

  #resize(feed: Feed, seats: number): void {
    this.seats.add(feed, seats - feed.seats);
    feed.seats = seats;
  }

  #touch(feed: Feed): void {
    feed.fedAt = this.#clock.now();
    this.#fed.push(feed.fedPlace);
  }
}
