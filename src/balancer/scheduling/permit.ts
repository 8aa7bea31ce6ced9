import type { Host } from '../hosts/host.js';
import type { Worker } from '../pools/worker.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { Gate, Stop } from './gate.js';

interface Taken {
  readonly gate: Gate;
  readonly cost: number;
  isSpent: boolean;
}

/** All that one request takes. Making it takes them, and `release` gives back what is owed. */
export class Permit {
  readonly host: Host;
  readonly worker: Worker;
  readonly grantedAt: number;
  readonly #group: { running: number };
  readonly #pool: WorkerPool;
  readonly #taken: Taken[];
  /** The host has yet to speak of a quota. */
  readonly #isEarly: boolean;

  constructor(
    stops: readonly Stop[],
    group: { running: number },
    host: Host,
    pool: WorkerPool,
    worker: Worker,
    now: number,
  ) {
    this.host = host;
    this.worker = worker;
    this.grantedAt = now;
    this.#group = group;
    this.#pool = pool;
    this.#isEarly = !host.quotas;
    this.#taken = stops.map(({ gate, cost }) => ({ gate, cost, isSpent: false }));
    for (const stop of stops) stop.gate.pass(stop, now);
    group.running++;
    host.started(this.#isEarly, now);
    pool.occupy(worker, now);
  }

  /** What other hosts wait for is spent without waiting for the connection, which may hang. */
  leaving(now: number): void {
    for (const taken of this.#taken) if (taken.gate !== this.host.gate) spend(taken, now);
  }

  written(now: number): void {
    for (const taken of this.#taken) spend(taken, now);
  }

  /** @param wasDialled Whether the host may have seen anything, if only a connection. */
  release(wasDialled: boolean, now: number): void {
    if (wasDialled) this.written(now);
    for (const { gate, cost, isSpent } of this.#taken) {
      gate.limit.release?.(cost, isSpent);
      gate.wake();
    }
    this.#group.running--;
    this.host.ended(this.#isEarly, this.grantedAt);
    this.#pool.vacate(this.worker, this.grantedAt);
  }
}

function spend(taken: Taken, now: number): void {
  const { gate, cost, isSpent } = taken;
  if (isSpent || !gate.limit.spend) return;
  taken.isSpent = true;
  gate.limit.spend(now, cost);
  gate.wake();
}
