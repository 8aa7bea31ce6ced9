// Which flows are fed. A flow takes a seat for each job that it holds in memory, up to a parcel's
// worth, and the seats are shared out so that no batch, host, pool or priority can take them all.
import { type Priority, poolOfLane } from '../../job/index.js';

/** Of all seats. Any flow is let in below the first; above it, only one that has less than its share. */
const OPEN_SHARE = 0.5;
const BATCH_SHARE = 0.75;
const CLASS_SHARE = 0.9;
/** A class is the flows of one pool and one priority. */
const KEPT_FOR_A_CLASS = 1 / 16;
const LANE_SHARE = 0.25;

export interface Seated {
  readonly batch: number;
  readonly lane: string;
  readonly priority: Priority;
}

export class Seats {
  readonly total: number;
  readonly #byBatch = new Map<number, number>();
  readonly #byLane = countsByPriority();
  readonly #byClass = countsByPriority();
  #taken = 0;

  constructor(total: number) {
    this.total = total;
  }

  /** Whether seats are scarce enough not to give any to a host that cannot use them soon. */
  get areScarce(): boolean {
    return this.#taken > this.total * LANE_SHARE;
  }

  add({ batch, lane, priority }: Seated, seats: number): void {
    if (seats === 0) return;
    this.#taken += seats;
    addTo(this.#byBatch, batch, seats);
    addTo(this.#byLane[priority], lane, seats);
    addTo(this.#byClass[priority], poolOfLane(lane), seats);
  }

  /** @param rivals The batches that want more seats. */
  haveRoomFor(batch: number | undefined, pool: string, priority: Priority, rivals: number): boolean {
    const taken = this.#taken / this.total;
    const ofBatch = (this.#byBatch.get(batch ?? -1) ?? 0) / this.total;
    const ofClass = (this.#byClass[priority].get(pool) ?? 0) / this.total;
    return (
      taken < OPEN_SHARE ||
      (taken < BATCH_SHARE && ofBatch < OPEN_SHARE / Math.max(1, rivals)) ||
      (taken < CLASS_SHARE && ofClass < KEPT_FOR_A_CLASS)
    );
  }

  /** How much of its share a lane has. Each priority has its own, so that one never waits for a seat behind another. */
  crowding(lane: string, priority: Priority): number {
    return (this.#byLane[priority].get(lane) ?? 0) / (this.total * LANE_SHARE);
  }
}

function countsByPriority(): Record<Priority, Map<string, number>> {
  return { high: new Map(), normal: new Map(), low: new Map() };
}

function addTo<Key>(counts: Map<Key, number>, key: Key, amount: number): void {
  const count = (counts.get(key) ?? 0) + amount;
  if (count === 0) counts.delete(key);
  else counts.set(key, count);
}
