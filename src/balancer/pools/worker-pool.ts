import { NEVER } from '../../base/index.js';
import type { Transport, WayOut } from '../../workers/index.js';
import type { Environment } from '../environment.js';
import { goesBefore, VirtualTime } from '../scheduling/fair-queue.js';
import { Gate, type GateKeeper, type Stop } from '../scheduling/gate.js';
import { Comparison } from './comparison.js';
import { headroomOf, type Occupancy, PoolSlots, type Tier } from './pool-slots.js';
import { Worker } from './worker.js';
export interface PoolSettings {
  /** A count, or a way out for each. */
  workers: number | WayOut[];
  depth: number;
}

export class WorkerPool implements Occupancy {
  readonly name: string;
  readonly depth: number;
  readonly held = { lingering: 0, unanswered: 0 };
  /** None where all workers leave the same way, so that none can be worse than another. */
  readonly comparison: Comparison | undefined;
  readonly #waysOut: WayOut[];
  readonly #transports: readonly Transport[];
  readonly #keeper: GateKeeper;
  readonly #limits: Environment['limits'];
  /** All its gates share the slots, and so one virtual time. */
  readonly #time = new VirtualTime();
  readonly #gates = new Map<string, Gate>();
  /** Those beyond the active ones were resized away, and finish what they have. */
  readonly #workers: Worker[] = [];
  #active: Worker[] = [];
  #nextTie = 0;

  constructor(
    name: string,
    { workers, depth }: PoolSettings,
    transports: readonly Transport[],
    keeper: GateKeeper,
    { limits, random }: Environment,
  ) {
    this.name = name;
    this.depth = depth;
    this.#waysOut = typeof workers === 'number' ? [{}] : workers;
    this.#transports = transports;
    this.#keeper = keeper;
    this.#limits = limits;
    if (this.#waysOut.length > 1) this.comparison = new Comparison(() => this.#active, random);
    this.resize(typeof workers === 'number' ? workers : workers.length);
  }

  get size(): number {
    return this.#active.length;
  }

  get workers(): Worker[] {
    return this.#workers.filter((worker, index) => index < this.size || worker.load > 0);
  }

  get slots(): number {
    let inService = 0;
    for (const worker of this.#active) if (!worker.setAside) inService++;
    return Math.max(1, inService) * this.depth;
  }

  get headroom(): number {
    return headroomOf(this.size * this.depth);
  }

  /** The flow that is next for a slot, if there is one for it. */
  get cleared(): Stop | undefined {
    let next: Stop | undefined;
    for (const { cleared } of this.#gates.values())
      if (cleared && (!next || goesBefore(cleared, next))) next = cleared;
    return next;
  }

  /** Whether a slot is free and nothing is in line for it. */
  isIdle(now: number): boolean {
    return this.freeAt(undefined, now) <= now && [...this.#gates.values()].every(({ isEmpty }) => isEmpty);
  }

  hasOtherThan(worker: Worker | undefined): boolean {
    return this.#active.some((other) => other !== worker && !other.setAside);
  }

  /** Whether a job should wait for a way out. If none has ever worked, the settings are likelier to be wrong. */
  mayRecover(worker: Worker, now: number): boolean {
    return !this.#isHopeless(worker, now) && this.#active.some(({ hasWorked }) => hasWorked);
  }

  gateFor(tier: Tier, avoided: Worker | undefined): Gate {
    // Another worker is only worth waiting for if it leaves another way.
    const shunned = this.comparison && avoided;
    const key = shunned ? `${tier} ${shunned.name}` : tier;
    let gate = this.#gates.get(key);
    if (!gate) {
      gate = new Gate(this.#keeper, () => new PoolSlots(this, tier, shunned), this.#time);
      this.#gates.set(key, gate);
    }
    return gate;
  }

  resize(size: number): void {
    for (let index = this.#workers.length; index < size; index++) {
      const wayOut = this.#waysOut[index % this.#waysOut.length] as WayOut;
      const transport = this.#transports[index % this.#transports.length] as Transport;
      this.#workers.push(new Worker(`${this.name}/${index + 1}`, wayOut, transport));
    }
    this.#active = this.#workers.slice(0, size);
    this.#wake();
  }

  freeAt(avoided: Worker | undefined, now: number): number {
    const shunned = avoided && this.hasOtherThan(avoided) ? avoided : undefined;
    let soonest = NEVER;
    for (const worker of this.#active) {
      if (worker !== shunned) soonest = Math.min(soonest, this.#freeAt(worker, now));
      if (soonest <= now) break;
    }
    return soonest;
  }

  /** Of the workers with a free slot, the least loaded: requests in flight times recent cost. Ties rotate. */
  choose(avoided: Worker | undefined, now: number): Worker | undefined {
    let best: Worker | undefined;
    let least = NEVER;
    for (let step = 0; step < this.size; step++) {
      const worker = this.#active[(this.#nextTie + step) % this.size] as Worker;
      if (this.#freeAt(worker, now) > now) continue;
      // One that is set aside is only free when its probe is due.
      const cost = worker.setAside ? 0 : (worker.load + 1) * worker.costAt(now);
      const load = worker === avoided ? Number.MAX_VALUE : cost;
      if (load >= least) continue;
      best = worker;
      least = load;
    }
    return best;
  }

  occupy(worker: Worker, now: number): void {
    worker.load++;
    if (worker.setAside && now >= worker.setAside.probeAt) worker.setAside.isProbing = true;
    this.#nextTie = this.#workers.indexOf(worker) + 1;
  }

  vacate(worker: Worker, sentAt: number): void {
    worker.load--;
    if (worker.setAside && sentAt >= worker.setAside.probeAt) worker.setAside.isProbing = false;
    this.#wake();
  }

  #wake(): void {
    for (const gate of this.#gates.values()) gate.wake();
  }

  /** With no way out for this long, waiting jobs are let through to fail rather than wait for ever. */
  #isHopeless({ setAside }: Worker, now: number): boolean {
    return (
      setAside !== undefined &&
      now - setAside.since >= this.#limits.downAfterMs &&
      !this.hasOtherThan(undefined)
    );
  }

  #freeAt(worker: Worker, now: number): number {
    const { load, setAside, heldUntil } = worker;
    if (!setAside || this.#isHopeless(worker, now)) return load < this.depth ? heldUntil : NEVER;
    return load < this.depth && !setAside.isProbing ? setAside.probeAt : NEVER;
  }
}
