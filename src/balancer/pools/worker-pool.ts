import { LinkedQueue } from '../../base/index.js';
import type { Transport, WayOut } from '../../workers/index.js';
import type { HostQueue } from '../scheduling/host-queue.js';
import { Rota } from '../scheduling/rota.js';
import { Worker } from './worker.js';

export interface PoolSettings {
  /** A count, or a way out for each. */
  workers: number | WayOut[];
  depth: number;
}

export class WorkerPool {
  readonly name: string;
  readonly depth: number;
  /** Host queues that take turns for this pool's slots. */
  readonly ready = new Rota();
  /** Host queues that are kept out of the reserve. */
  readonly held = new LinkedQueue<HostQueue>();
  /** Requests running for hosts that had not answered lately when they were sent. */
  unproven = 0;
  readonly #waysOut: WayOut[];
  readonly #transports: readonly Transport[];
  readonly #downAfterMs: number;
  /** The first `#size` take work. The rest were resized away, and finish what they have. */
  readonly #workers: Worker[] = [];
  #size = 0;
  #nextTie = 0;
  #free = 0;
  #capacity = 0;

  constructor(
    name: string,
    { workers, depth }: PoolSettings,
    transports: readonly Transport[],
    downAfterMs: number,
  ) {
    this.name = name;
    this.depth = depth;
    this.#waysOut = typeof workers === 'number' ? [{}] : workers;
    this.#transports = transports;
    this.#downAfterMs = downAfterMs;
    this.resize(typeof workers === 'number' ? workers : workers.length);
  }

  get size(): number {
    return this.#size;
  }

  get workers(): Worker[] {
    return this.#workers.filter((worker, index) => index < this.#size || worker.load > 0);
  }

  get hasHealthyWorker(): boolean {
    return this.#workers.some((worker, index) => index < this.#size && !worker.setAside);
  }

  /** Whether, as of the last `leastLoaded`, the free slots are ones to keep from hosts that may hang. */
  get isInReserve(): boolean {
    const reserve = this.#capacity < 4 ? 0 : Math.ceil(this.#capacity / 8);
    // Slow hosts are sure of a share of their own, or fast ones could starve them.
    return this.#free <= reserve && this.unproven >= reserve && reserve > 0;
  }

  resize(size: number): void {
    for (let index = this.#workers.length; index < size; index++) {
      const wayOut = this.#waysOut[index % this.#waysOut.length] as WayOut;
      const transport = this.#transports[index % this.#transports.length] as Transport;
      this.#workers.push(new Worker(`${this.name}/${index + 1}`, wayOut, transport));
    }
    this.#size = size;
  }

  /** The worker with a free slot and the lowest load. Ties rotate. */
  leastLoaded(now: number): Worker | undefined {
    let best: Worker | undefined;
    let free = 0;
    let capacity = 0;
    for (let step = 0; step < this.#size; step++) {
      const worker = this.#workers[(this.#nextTie + step) % this.#size] as Worker;
      const slots = worker.setAside ? this.#slotsWhileSetAside(worker, now) : this.depth;
      capacity += slots;
      if (worker.load >= slots) continue;
      free += slots - worker.load;
      if (!best || worker.load < best.load) best = worker;
    }
    this.#free = free;
    this.#capacity = capacity;
    return best;
  }

  occupy(worker: Worker): void {
    worker.load++;
    this.#nextTie = this.#workers.indexOf(worker) + 1;
  }

  /** When a worker that is set aside can next be probed. */
  nextProbeAt(now: number): number {
    let soonest = Number.POSITIVE_INFINITY;
    for (let index = 0; index < this.#size; index++) {
      const probeAt = this.#workers[index]?.setAside?.probeAt ?? now;
      if (probeAt > now) soonest = Math.min(soonest, probeAt);
    }
    return soonest;
  }

  #slotsWhileSetAside({ setAside }: Worker, now: number): number {
    if (!setAside) return this.depth;
    // With no way out for this long, waiting jobs are let through to fail rather than wait for ever.
    if (now - setAside.since >= this.#downAfterMs && !this.hasHealthyWorker) return this.depth;
    return now >= setAside.probeAt ? 1 : 0;
  }
}
