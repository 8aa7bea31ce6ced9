import type { Clock } from '../../base/index.js';
import type { Tokens } from '../../ratelimit/index.js';
import type { Host } from '../hosts/host.js';
import type { Worker } from '../pools/worker.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { HostQueue } from './host-queue.js';

export interface Gate {
  readonly clock: Clock;
  readonly globalTokens: Tokens | undefined;
  schedule(): void;
  onSlotFreed(queue: HostQueue, turnEndsAt: number): void;
}

/** All that one request takes at the gate. Making it takes them, and `release` gives back what is owed. */
export class Permit {
  readonly host: Host;
  readonly pool: WorkerPool;
  readonly worker: Worker;
  readonly grantedAt: number;
  readonly #queue: HostQueue;
  readonly #turnEndsAt: number;
  readonly #gate: Gate;
  readonly #isUnproven: boolean;
  readonly #isProbe: boolean;
  #holdsCommonTokens = true;
  #holdsHostToken: boolean;

  constructor(queue: HostQueue, worker: Worker, gate: Gate, now: number) {
    const { host, pool } = queue;
    this.host = host;
    this.pool = pool;
    this.worker = worker;
    this.grantedAt = now;
    this.#queue = queue;
    this.#turnEndsAt = pool.ready.takeTurn(queue, now);
    this.#gate = gate;
    this.#isUnproven = !host.hasAnsweredLately(now);
    this.#isProbe = host.health.startRequest();
    this.#holdsHostToken = host.tokens !== undefined;
    host.start(now);
    host.sharedBucket?.take(pool);
    gate.globalTokens?.take();
    pool.occupy(worker);
    if (this.#isUnproven) pool.unproven++;
  }

  /** Tokens that other hosts wait for are spent without waiting for the connection, which may hang. */
  leaving(now: number): void {
    this.#holdsCommonTokens = false;
    this.#gate.globalTokens?.spend(now);
    this.host.sharedBucket?.tokens.spend(now);
    this.#wakeCommon();
  }

  written(): void {
    if (!this.#holdsHostToken) return;
    this.#holdsHostToken = false;
    this.host.tokens?.spend(this.#gate.clock.now());
    this.host.wake();
  }

  /** @param dialled Whether the host may have seen anything, if only a connection. */
  release(dialled: boolean): void {
    const { host, pool } = this;
    if (this.#holdsCommonTokens) {
      this.#gate.globalTokens?.refund();
      host.sharedBucket?.tokens.refund();
      this.#wakeCommon();
    }
    if (dialled) this.written();
    else if (this.#holdsHostToken) host.tokens?.refund();
    if (this.#isProbe) host.health.endProbe();
    if (this.#isUnproven) pool.unproven--;
    this.worker.load--;
    host.finish();
    host.wake();
    this.#gate.onSlotFreed(this.#queue, this.#turnEndsAt);
  }

  #wakeCommon(): void {
    this.host.sharedBucket?.wake();
    if (this.#gate.globalTokens) this.#gate.schedule();
  }
}
