// Finds the flows that wait in the store, and seats them as there is room. A scan is a cursor over
// the running batches of one priority, oldest first; over one batch; or over one lane. What cannot
// be seated is left to a scan, so a blocked host costs one entry however much waits for it.
import type { Balancer } from '../../balancer/index.js';
import { type Clock, LinkedQueue, Place, type Timer } from '../../base/index.js';
import { PRIORITIES, type Priority, poolOfLane } from '../../job/index.js';
import {
  type FlowCursor,
  type FlowScope,
  kindOf,
  MAX_PARCEL_JOBS,
  type Store,
  type StoredBatch,
  type StoredFlow,
} from '../../store/index.js';
import type { Prefetcher } from './prefetcher.js';
import type { Seated } from './seats.js';

const PAGE_FLOWS = 256;
/** A host that is blocked for longer than this is left in the store until it is due. */
const SOON_MS = 1000;
/** A batch's longest flows decide when it ends, so this share of the seats is found for them first. */
const LONG_FLOW_SHARE = 1 / 16;
/** The search for them is bounded, since nothing is fed meanwhile. */
const LONG_FLOW_SEARCH = { reads: 16, flowsARead: 8 * PAGE_FLOWS };
/** Beyond this many, batches are left for the scan of all to come round to again. */
const MAX_BATCH_SCANS = 4096;
const START: FlowCursor = { batch: 0, lane: '' };

class Scan {
  readonly scope: FlowScope;
  readonly isOfAll: boolean;
  /** It passes over the flows of other pools, so that a pool which is full holds up no other. */
  readonly pool: string;
  /** Among the scans that can run now. */
  readonly place: Place<Scan> = new Place(this);
  after = START;
  /** Twice what the last page got seats for, so that little is read twice. */
  pageSize = PAGE_FLOWS;
  /** Flows have appeared behind the cursor. */
  mustRepeat = false;
  /** For a scan of all: it is to start again from the first batch. */
  mustRewind = false;
  /** It has been refused a seat since it last came to its end. */
  hasWaited = false;
  /** It has yet to come to its end for the first time. */
  isCatchingUp = true;
  timer: Timer | undefined;

  constructor(scope: FlowScope, pool: string) {
    this.scope = scope;
    this.isOfAll = kindOf(scope) === 'all';
    this.pool = pool;
  }
}

export class Scanner {
  /** Whether, in the last round, a flow went without a seat. */
  isRefused = false;
  readonly #store: Store;
  readonly #prefetcher: Prefetcher;
  readonly #balancer: Balancer;
  readonly #clock: Clock;
  readonly #onDue: () => void;
  readonly #ofAll: Scan[];
  /** Those of one batch or one lane, by `keyOf`. */
  readonly #scans = new Map<string, Scan>();
  readonly #due = new LinkedQueue<Scan>();
  #batchScans = 0;

  constructor(store: Store, prefetcher: Prefetcher, balancer: Balancer, clock: Clock, onDue: () => void) {
    this.#store = store;
    this.#prefetcher = prefetcher;
    this.#balancer = balancer;
    this.#clock = clock;
    this.#onDue = onDue;
    this.#ofAll = [...balancer.poolNames].flatMap((pool) =>
      PRIORITIES.map((priority) => new Scan({ priority }, pool)),
    );
  }

  get hasWork(): boolean {
    return this.#due.size > 0;
  }

  scanAll(): void {
    for (const scan of this.#ofAll) {
      scan.isCatchingUp = true;
      scan.after = START;
      this.#due.push(scan.place);
    }
  }

  /** The batch is new, or may have gained jobs or changed its priority. */
  scanBatch({ key, priority }: StoredBatch): void {
    const mayHaveOwn = this.#batchScans < MAX_BATCH_SCANS;
    for (const all of this.#ofAll) {
      if (all.scope.priority !== priority) this.#dropBatchScan(all, key);
      // A new batch takes its turn behind those that wait for seats, but not behind those that are only being listed.
      else if (mayHaveOwn && (key <= all.after.batch || (all.isCatchingUp && !all.hasWaited)))
        this.#begin({ priority, batch: key }, all.pool, 0);
      else {
        all.mustRewind ||= !mayHaveOwn;
        all.mustRepeat = true;
        if (!all.place.queue) this.#due.push(all.place);
      }
    }
  }

  scanLane({ lane, priority }: Seated, notBefore: number): void {
    this.#begin({ priority, lane }, this.#poolOf(lane), notBefore);
  }

  /** Whether batches wait in the store for a seat in the flow's lane. */
  isContended({ lane, priority }: Seated): boolean {
    return this.#scans.size > this.#batchScans && this.#scans.has(laneKey(lane, priority));
  }

  /** The limits have changed, so what was blocked may no longer be. */
  hurry(): void {
    for (const scan of this.#scans.values()) {
      scan.timer?.cancel();
      if (!scan.place.queue) this.#due.push(scan.place);
    }
  }

  dropBatch(key: number): void {
    for (const all of this.#ofAll) this.#dropBatchScan(all, key);
  }

  stop(): void {
    for (const key of this.#scans.keys()) this.#drop(key);
  }

  /** Gives each scan that has room a page. Returns whether any got further. */
  async run(): Promise<boolean> {
    let hasMoved = false;
    this.isRefused = false;
    for (let turns = Math.min(PAGE_FLOWS, this.#due.size); turns > 0; turns--) {
      const scan = this.#due.first;
      if (!scan || this.#prefetcher.backlog >= PAGE_FLOWS) break;
      this.#due.push(scan.place);
      if (this.#mayRead(scan)) hasMoved = (await this.#read(scan)) || hasMoved;
    }
    return hasMoved;
  }

  #begin(scope: FlowScope, pool: string, notBefore: number): void {
    const key = keyOf(scope, pool);
    const known = this.#scans.get(key);
    if (known) {
      known.mustRepeat = true;
      return;
    }
    const scan = new Scan(scope, pool);
    const makeDue = (): void => {
      this.#due.push(scan.place);
      this.#onDue();
    };
    this.#scans.set(key, scan);
    if (scope.batch !== undefined) this.#batchScans++;
    if (notBefore > this.#clock.now()) scan.timer = this.#clock.at(notBefore, makeDue);
    else makeDue();
  }

  #drop(key: string): void {
    const scan = this.#scans.get(key);
    scan?.place.leave();
    scan?.timer?.cancel();
    if (scan?.scope.batch !== undefined) this.#batchScans--;
    this.#scans.delete(key);
  }

  #dropBatchScan({ scope: { priority }, pool }: Scan, batch: number): void {
    if (this.#batchScans > 0) this.#drop(keyOf({ priority, batch }, pool));
  }

  /** A job whose pool is gone only has to be told so, which any pool's scan can see to. */
  #poolOf(lane: string): string {
    const pool = poolOfLane(lane);
    return this.#balancer.poolNames.has(pool) ? pool : 'default';
  }

  #mayRead(scan: Scan): boolean {
    const { lane, batch, priority } = scan.scope;
    // Half, so that a crowded lane is read a page at a time and not a flow at a time.
    if (lane !== undefined && this.#prefetcher.seats.crowding(lane, priority) > 0.5) return false;
    return this.#hasRoom(scan, batch);
  }

  #hasRoom(scan: Scan, batch: number | undefined): boolean {
    if (this.#prefetcher.seats.haveRoomFor(batch, scan.pool, scan.scope.priority, this.#batchScans))
      return true;
    this.isRefused = true;
    scan.hasWaited = true;
    return false;
  }

  async #read(scan: Scan): Promise<boolean> {
    const { scope, after, pageSize, isOfAll } = scan;
    if (isOfAll || after === START) scan.mustRepeat = false;
    const flows = await this.#store.listFlows(scope, after, pageSize);
    if (!scan.place.queue || scan.after !== after) return true;
    let isAtEnd = flows.length < pageSize;
    for (const flow of flows) {
      if (this.#offer(scan, flow)) scan.after = flow;
      else {
        isAtEnd = false;
        // A batch that has had its share must not hold up those behind it.
        if (isOfAll && this.#hasRoom(scan, undefined)) scan.after = flow;
        break;
      }
    }
    const seen = flows.indexOf(scan.after as StoredFlow) + 1;
    scan.pageSize = isOfAll ? PAGE_FLOWS : Math.min(PAGE_FLOWS, 2 * seen + 8);
    if (isAtEnd) this.#end(scan);
    else if (isOfAll && scan.after !== after) await this.#splitOff(scan, flows);
    return isAtEnd || scan.after !== after;
  }

  /** Returns whether the flow has been seen to. */
  #offer(scan: Scan, flow: StoredFlow): boolean {
    const { priority, lane: ownLane } = scan.scope;
    const { seats } = this.#prefetcher;
    if (flow.jobs === 0 || this.#poolOf(flow.lane) !== scan.pool) return true;
    if (!this.#prefetcher.isSeated(flow)) {
      const now = this.#clock.now();
      const seated = { batch: flow.batch, lane: flow.lane, priority };
      const crowding = seats.crowding(flow.lane, priority);
      if (ownLane !== undefined && crowding >= 1) return false;
      const readyAt = crowding > 0 || seats.areScarce ? this.#balancer.blockedUntil(flow.lane, now) : now;
      if (ownLane === undefined && (crowding >= 1 || readyAt > now + SOON_MS || this.isContended(seated))) {
        this.scanLane(seated, readyAt);
        return true;
      }
      if (!this.#hasRoom(scan, ownLane === undefined ? flow.batch : undefined)) return false;
    }
    this.#prefetcher.seat(flow, priority);
    return true;
  }

  /** Gives the batch at which a page ended a scan of its own, and seats its longest flows now. */
  async #splitOff(
    { after: { batch }, scope: { priority }, pool }: Scan,
    page: readonly StoredFlow[],
  ): Promise<void> {
    const scope = { priority, batch };
    const wanted = Math.ceil((this.#prefetcher.seats.total * LONG_FLOW_SHARE) / MAX_PARCEL_JOBS);
    this.#begin(scope, pool, 0);
    if (page.filter((flow) => flow.batch === batch).length <= wanted) return;
    let longest: StoredFlow[] = [];
    let after: FlowCursor | undefined = START;
    for (let reads = 0; after && reads < LONG_FLOW_SEARCH.reads; reads++) {
      const flows: StoredFlow[] = await this.#store.listFlows(scope, after, LONG_FLOW_SEARCH.flowsARead);
      longest = [...longest, ...flows.filter(({ lane }) => this.#poolOf(lane) === pool)]
        .sort((a, b) => b.jobs - a.jobs)
        .slice(0, wanted);
      after = flows.at(-1);
      await new Promise(setImmediate);
    }
    for (const flow of longest)
      if (this.#prefetcher.seats.haveRoomFor(undefined, pool, priority, 1))
        this.#prefetcher.seat(flow, priority);
  }

  #end(scan: Scan): void {
    scan.hasWaited = false;
    scan.isCatchingUp = false;
    const { mustRewind, isOfAll } = scan;
    scan.mustRewind = false;
    if (!isOfAll || mustRewind) scan.after = START;
    if (scan.mustRepeat || mustRewind) return;
    scan.place.leave();
    if (!isOfAll) this.#drop(keyOf(scan.scope, scan.pool));
  }
}

function keyOf({ priority, batch, lane }: FlowScope, pool: string): string {
  return lane === undefined ? `${batch} ${priority} ${pool}` : laneKey(lane, priority);
}

function laneKey(lane: string, priority: Priority): string {
  return `${priority} ${lane}`;
}
