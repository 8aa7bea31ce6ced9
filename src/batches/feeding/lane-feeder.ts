// Chooses what to claim, so that every host has a little in memory and none has much. Lanes that
// are moving are refilled; new lanes are let in while there is room; and when the window is full
// of lanes that wait while slots stand idle, the longest waiting go back to the store.
import { LinkedQueue } from '../../base/index.js';
import { countJobs, MAX_PARCEL_JOBS, type Store } from '../../store/index.js';
import { type HeldBatch, Lane } from './held.js';
import type { JobWindow } from './job-window.js';

/** New lanes may fill this much of the window. The rest is kept for the lanes that are moving. */
const NEW_LANE_SHARE = 0.5;
/** A batch with nothing in memory may go further, so that it does not wait behind a large one. */
const NEW_BATCH_SHARE = 0.75;
const ONE_LANE_SHARE = 0.25;
const EVICTED_SHARE = 0.125;
const MAX_LANES_A_CALL = 256;
const MAX_APPETITE = 32;

export class LaneFeeder {
  readonly #store: Store;
  readonly #window: JobWindow;
  readonly #scanning = new LinkedQueue<HeldBatch>();
  readonly #hungry = new LinkedQueue<Lane>();
  readonly #fed = new LinkedQueue<Lane>();
  /** The batch whose lanes the store is listing just now. */
  #listing: HeldBatch | undefined;

  constructor(store: Store, window: JobWindow) {
    this.#store = store;
    this.#window = window;
  }

  /** Whether the store has jobs that should be in memory. */
  get hasWork(): boolean {
    return this.#scanning.size + this.#hungry.size > 0;
  }

  /** The batch may have parcels in lanes that are unknown, or were thought to be exhausted. */
  scan(batch: HeldBatch): void {
    if (batch.state !== 'running') return;
    // A scan that is under way may already have passed the place.
    batch.needsRescan ||= batch.scanCursor !== '' || this.#listing === batch;
    if (!batch.scanPlace.queue) this.#scanning.unshift(batch.scanPlace);
  }

  /** Stops feeding a batch, and gives back its jobs that have not started. */
  starve(batch: HeldBatch): void {
    batch.scanPlace.leave();
    batch.scanCursor = '';
    for (const lane of batch.lanes.values()) this.#evict(lane);
  }

  /** Returns whether the lane has just become hungry. */
  review(lane: Lane): boolean {
    if (lane.isExhausted) {
      if (lane.held === 0) this.#forget(lane);
      return false;
    }
    const hasItsShare = lane.held > this.#window.limits.jobs * ONE_LANE_SHARE;
    if (lane.unstarted > lane.lowWater || hasItsShare || lane.hungryPlace.queue) return false;
    if (this.#window.isBackedUp(lane)) return false;
    this.#hungry.push(lane.hungryPlace);
    return true;
  }

  /** Returns whether there was room to list any. */
  async listLanes(): Promise<boolean> {
    const batch = this.#scanning.first;
    if (!batch || this.#hungry.size >= MAX_LANES_A_CALL) return false;
    const share = batch.parcels.size === 0 ? NEW_BATCH_SHARE : NEW_LANE_SHARE;
    if (this.#window.fullness >= share) return false;
    const limit = Math.max(1, Math.min(MAX_LANES_A_CALL, this.#roomForParcels(share) - this.#hungry.size));
    this.#listing = batch;
    const names = await this.#store.lanes(batch.key, batch.scanCursor, limit).finally(() => {
      this.#listing = undefined;
    });
    if (!batch.scanPlace.queue) return true;
    for (const name of names) {
      const lane = batch.lanes.get(name) ?? new Lane(batch, name);
      batch.lanes.set(name, lane);
      lane.isExhausted = false;
      this.review(lane);
    }
    batch.scanCursor = names.length === limit ? (names.at(-1) as string) : '';
    if (batch.scanCursor === '' && !batch.needsRescan) batch.scanPlace.leave();
    else this.#scanning.push(batch.scanPlace);
    if (batch.scanCursor === '') batch.needsRescan = false;
    return true;
  }

  /** Returns whether there was room to feed any. */
  async feedLanes(): Promise<boolean> {
    const orders = this.#takeOrders();
    if (orders.size === 0) return false;
    const maxBytes = Math.ceil(this.#window.limits.bytes * EVICTED_SHARE);
    const claims = [...orders].map(([{ batch, name }, parcels]) => ({
      batch: batch.key,
      lane: name,
      parcels,
    }));
    const parcels = await this.#store.claim(claims, maxBytes);
    const wasCutShort = parcels.reduce((bytes, { jobs }) => bytes + jobs.length, 0) >= maxBytes;
    const byLane = new Map<string, typeof parcels>();
    for (const parcel of parcels) {
      const key = `${parcel.batch} ${parcel.lane}`;
      byLane.set(key, [...(byLane.get(key) ?? []), parcel]);
    }
    for (const [lane, asked] of orders) {
      const claimed = byLane.get(`${lane.batch.key} ${lane.name}`) ?? [];
      const wasEvicted = lane.isExhausted;
      if (lane.unstarted === 0 && lane.fedPlace.queue)
        lane.appetite = Math.min(MAX_APPETITE, lane.appetite * 2);
      lane.lowWater = claimed.reduce((jobs, { pending }) => jobs + countJobs(pending), 0) >> 1;
      for (const parcel of claimed) this.#window.admit(parcel, lane.batch, lane);
      lane.hungryPlace.leave();
      this.#fed.push(lane.fedPlace);
      lane.isExhausted = claimed.length < asked && !wasCutShort;
      if (wasEvicted) this.#evict(lane);
      this.review(lane);
    }
    return true;
  }

  /** Makes room for lanes that have not had their turn. */
  rotate(): void {
    const goal = Math.min(this.#window.fullness, NEW_LANE_SHARE) - EVICTED_SHARE;
    for (let evicted = 0; evicted < 4 * MAX_LANES_A_CALL && this.#window.fullness > goal; evicted++) {
      const lane = this.#fed.first;
      if (!lane) return;
      this.#evict(lane);
      this.scan(lane.batch);
    }
  }

  #takeOrders(): Map<Lane, number> {
    const orders = new Map<Lane, number>();
    let room = this.#window.fullness < 1 ? Math.max(1, this.#roomForParcels(1)) : 0;
    // The lanes keep their place until they are fed, so that a claim that fails loses none of them.
    for (const lane of this.#hungry) {
      if (room <= 0 || orders.size === MAX_LANES_A_CALL) break;
      orders.set(lane, Math.min(lane.appetite, room));
      room -= lane.appetite;
    }
    return orders;
  }

  #roomForParcels(share: number): number {
    return Math.floor((this.#window.limits.jobs * share - this.#window.size) / MAX_PARCEL_JOBS);
  }

  #evict(lane: Lane): void {
    lane.isExhausted = true;
    lane.hungryPlace.leave();
    lane.fedPlace.leave();
    this.#window.withdraw(lane.parcels, 'unstarted');
    this.review(lane);
  }

  #forget(lane: Lane): void {
    lane.hungryPlace.leave();
    lane.fedPlace.leave();
    lane.batch.lanes.delete(lane.name);
  }
}
