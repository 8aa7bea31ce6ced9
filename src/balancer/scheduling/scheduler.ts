// Decides who goes next. A flow waits at each gate of its route in turn, the pool's last, and costs
// nothing while it does. Limits are only taken here, all at once, when it has come to the end.
import { type Clock, LinkedQueue } from '../../base/index.js';
import type { WaitReason } from '../../job/index.js';
import type { LimitSource } from '../../ratelimit/index.js';
import type { Environment } from '../environment.js';
import type { Host } from '../hosts/host.js';
import type { Worker } from '../pools/worker.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import { Flow, type Group, type Ticket } from './flow.js';
import type { Gate, GateKeeper } from './gate.js';
import { Permit } from './permit.js';
import { Routes } from './routes.js';

/**
 * After this long the event loop gets a turn, so that filling hundreds of slots at once holds up no one.
 * With much less, a busy API takes in more jobs in each turn than are sent.
 */
const SLICE_MS = 5;

export class Scheduler implements GateKeeper {
  readonly clock: Clock;
  readonly throttled: (reason: WaitReason) => void;
  readonly pools = new Map<string, WorkerPool>();
  readonly routes: Routes;
  readonly #changed = new LinkedQueue<Gate>();
  #isScheduled = false;
  #gates = 0;
  #turns = 0;

  constructor(environment: Environment, source: LimitSource) {
    this.clock = environment.clock;
    this.throttled = (reason) => reason !== 'workers' && environment.observer.throttled(reason);
    this.routes = new Routes(environment, source, this);
  }

  newId(): string {
    return `${this.#gates++} `;
  }

  enqueue(ticket: Ticket, group: Group, host: Host, pool: WorkerPool, atFront: boolean): void {
    const flow = Flow.of(ticket, group, host, pool, this.routes);
    if (flow.size === 0) flow.since = this.#turns++;
    flow.add(ticket, atFront);
    flow.takePlace(this.clock.now());
  }

  withdraw(ticket: Ticket): void {
    (ticket.place.queue as Flow | undefined)?.drop(ticket, ticket.size);
  }

  setPaused(group: Group, isPaused: boolean): void {
    group.isPaused = isPaused;
    for (const flow of group.flows.values()) flow.takePlace(this.clock.now());
  }

  /** Dispatch is put off, so that one look serves many events, and never runs inside a callback that it caused. */
  schedule(gate: Gate): void {
    if (!gate.place.queue) this.#changed.push(gate.place);
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    this.clock.soon(this.#run);
  }

  readonly #run = (): void => {
    const startedAt = this.clock.now();
    let isMoving = true;
    try {
      for (let now = startedAt; isMoving && now - startedAt < SLICE_MS; now = this.clock.now()) {
        isMoving = false;
        for (const pool of this.pools.values()) isMoving = this.#step(pool, now) || isMoving;
      }
    } finally {
      this.#isScheduled = isMoving;
      if (isMoving) this.clock.soon(this.#run);
    }
  };

  /** Returns whether anything has changed. */
  #step(pool: WorkerPool, now: number): boolean {
    const hasChanged = this.#changed.size > 0;
    for (let gate = this.#changed.first; gate; gate = this.#changed.first) {
      gate.place.leave();
      gate.update(now);
    }
    const flow = pool.cleared?.waiter as Flow | undefined;
    if (!flow) return hasChanged && this.pools.size > 1;
    // From the end, since a full pool is the usual reason and asks nothing of a cluster.
    if (!flow.stops.findLast((stop) => !stop.gate.confirm(stop, now))) this.#dispatch(flow, now);
    return true;
  }

  #dispatch(flow: Flow, now: number): void {
    const ticket = flow.first as Ticket;
    const worker = flow.pool.choose(ticket.avoids, now) as Worker;
    const permit = new Permit(flow.stops, flow.group, flow.host, flow.pool, worker, now);
    flow.since = this.#turns++;
    flow.drop(ticket, 1);
    ticket.dispatch(permit);
  }
}
