// The gate that every request passes. Hosts that can go take turns; one that cannot steps out until
// a timer or an event wakes it. Tokens are taken only here, with a worker's slot already in hand.

import type { Clock, Timer } from '../../base/index.js';
import { type Consumer, completeLimit, type LimitSource, type Tokens } from '../../ratelimit/index.js';
import type { BalancerObserver, Environment, WaitReason } from '../environment.js';
import type { Worker } from '../pools/worker.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { HostQueue, JobGroup, Line, Ticket } from './host-queue.js';
import { type Gate, Permit } from './permit.js';

export class Scheduler implements Gate, Consumer {
  readonly clock: Clock;
  readonly globalTokens: Tokens | undefined;
  readonly #observer: BalancerObserver;
  /** In the order of their turns. */
  readonly #pools: WorkerPool[];
  #timer: Timer | undefined;
  #isScheduled = false;
  #isOutOfGlobalTokens = false;
  #waiting = 0;

  constructor({ clock, observer, limits }: Environment, pools: Iterable<WorkerPool>, source: LimitSource) {
    const global = completeLimit(limits.global, { rate: 0, burst: 1, concurrency: 0 });
    this.clock = clock;
    this.globalTokens = global.rate > 0 ? source.tokens('rule global', global, this) : undefined;
    this.#observer = observer;
    this.#pools = [...pools];
  }

  enqueue(ticket: Ticket, queue: HostQueue, atFront: boolean): void {
    queue.add(ticket, atFront);
    this.#waiting += ticket.size;
    this.wakeQueue(queue);
    if (atFront || !queue.soleGroup) queue.pool.ready.hurry();
  }

  withdraw(ticket: Ticket): void {
    const line = ticket.place.queue as Line | undefined;
    if (!line) return;
    const { queue } = line;
    queue.remove(ticket);
    this.#waiting -= ticket.size;
    if (queue.size > 0) return;
    this.#rest(queue);
    queue.host.sharedBucket?.endTurn(queue);
    if (this.#timer) this.schedule();
  }

  setPaused(group: JobGroup, paused: boolean): void {
    group.paused = paused;
    if (paused) return;
    for (const line of group.parked) {
      line.queue.rejoin(line);
      this.wakeQueue(line.queue);
    }
    group.parked.clear();
  }

  readonly wakeQueue = (queue: HostQueue): void => {
    const { pool, place } = queue;
    if (queue.size === 0) return;
    if (place.queue && (place.queue !== pool.held || queue.host.isSuspect(this.clock.now()))) return;
    queue.timer?.cancel();
    pool.ready.join(queue);
    this.schedule();
  };

  onSlotFreed(queue: HostQueue, turnEndsAt: number): void {
    const { host, pool } = queue;
    // Where hosts draw on one bucket, a long turn would hand its tokens to whichever is quickest.
    const sharesTokens = this.globalTokens !== undefined || host.sharedBucket !== undefined;
    if (pool.ready.size > 1 && !sharesTokens) pool.ready.keepTurn(queue, turnEndsAt, this.clock.now());
    this.schedule();
  }

  /** Why a queue's first request has not left. */
  reasonFor(queue: HostQueue): WaitReason | undefined {
    if (queue.place.queue !== queue.pool.ready) return queue.waitingFor;
    return this.#isOutOfGlobalTokens ? 'global_rate' : 'workers';
  }

  demand(): number {
    return this.#waiting;
  }

  wake(): void {
    this.schedule();
  }

  /** Dispatch is put off to a microtask, so that it never runs inside a callback that it caused. */
  schedule(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    void Promise.resolve().then(this.#run);
  }

  readonly #run = (): void => {
    this.#isScheduled = false;
    this.#timer?.cancel();
    this.#timer = undefined;
    let wakeAt = Number.POSITIVE_INFINITY;
    for (let turn = 0; turn < this.#pools.length; ) {
      const pool = this.#pools[turn] as WorkerPool;
      const nextAt = this.#dispatchOne(pool);
      if (nextAt !== undefined) {
        wakeAt = Math.min(wakeAt, nextAt);
        turn++;
      } else if (turn + 1 < this.#pools.length) this.#pools.push(...this.#pools.splice(turn, 1));
    }
    if (Number.isFinite(wakeAt)) this.#timer = this.clock.at(wakeAt, () => this.schedule());
  };

  /** Returns undefined if a request left, and otherwise the time at which to look again. */
  #dispatchOne(pool: WorkerPool): number | undefined {
    if (pool.ready.size + pool.held.size === 0) return Number.POSITIVE_INFINITY;
    const now = this.clock.now();
    const worker = pool.leastLoaded(now);
    if (!worker) return pool.nextProbeAt(now);
    for (;;) {
      const queue = (pool.isInReserve ? undefined : pool.held.first) ?? pool.ready.first;
      if (!queue) return Number.POSITIVE_INFINITY;
      const ticket = this.#clearedTicket(queue, now);
      if (!ticket) {
        queue.host.sharedBucket?.endTurn(queue);
        continue;
      }
      const globalAt = this.globalTokens?.readyAt(now) ?? now;
      if (globalAt > now && !this.#isOutOfGlobalTokens) this.#observer.throttled('global_rate');
      this.#isOutOfGlobalTokens = globalAt > now;
      if (globalAt > now) return globalAt;
      this.#dispatch(queue, ticket, worker, now);
      return undefined;
    }
  }

  /** The queue's next ticket, if the host lets it go. If not, the queue has been moved out of the way. */
  #clearedTicket(queue: HostQueue, now: number): Ticket | undefined {
    const { host, pool } = queue;
    const ticket = queue.peek();
    if (!ticket) {
      this.#rest(queue);
      return undefined;
    }
    const verdict = host.health.verdictOn(ticket.acceptedAt, now);
    if (verdict) {
      this.withdraw(ticket);
      ticket.refuse(verdict);
      return undefined;
    }
    const readyAt = host.readyAt(now);
    if (readyAt > now) {
      queue.place.leave();
      if (Number.isFinite(readyAt)) queue.timer = this.clock.at(readyAt, () => this.wakeQueue(queue));
      this.#noteWait(queue, host.obstacle);
    } else if (pool.isInReserve && host.isSuspect(now)) {
      pool.held.push(queue.place);
      this.#noteWait(queue, 'not_answering');
    } else if (host.sharedBucket?.admits(queue, now) === false) this.#noteWait(queue, 'host_rate');
    else return ticket;
    return undefined;
  }

  #dispatch(queue: HostQueue, ticket: Ticket, worker: Worker, now: number): void {
    // First, since the rota counts the turn by where the queue stands now.
    const permit = new Permit(queue, worker, this, now);
    queue.takeFrom(ticket);
    this.#waiting--;
    queue.waitingFor = undefined;
    if (queue.size > 0) queue.pool.ready.sendBack(queue);
    else this.#rest(queue);
    ticket.dispatch(permit);
    queue.host.sharedBucket?.endTurn(queue);
  }

  #noteWait(queue: HostQueue, reason: WaitReason): void {
    if (queue.waitingFor !== reason) this.#observer.throttled(reason);
    queue.waitingFor = reason;
  }

  #rest(queue: HostQueue): void {
    queue.place.leave();
    queue.timer?.cancel();
    queue.waitingFor = undefined;
  }
}
