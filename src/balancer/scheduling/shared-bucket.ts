import { type Clock, LinkedQueue, type Timer } from '../../base/index.js';
import type { Consumer, Limit, LimitSource, Tokens } from '../../ratelimit/index.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { HostQueue } from './host-queue.js';

class TokenLine extends LinkedQueue<HostQueue> {
  /** Has been called from the line, and has yet to use its turn. */
  called: HostQueue | undefined;
  calledAt = 0;
}

/** One bucket for many hosts. They wait in line for it, so that a token wakes one host and not all. */
export class SharedBucket implements Consumer {
  readonly tokens: Tokens;
  /** One for each pool, in the order of their turns. */
  readonly #lines = new Map<WorkerPool, TokenLine>();
  /** How long a token is kept for a host that was called. Its pool may be full, and must not hold up others. */
  readonly #patienceMs: number;
  readonly #clock: Clock;
  readonly #wakeQueue: (queue: HostQueue) => void;
  #timer: Timer | undefined;

  constructor(
    key: string,
    limit: Limit,
    source: LimitSource,
    clock: Clock,
    wakeQueue: (queue: HostQueue) => void,
  ) {
    this.tokens = source.tokens(key, limit, this);
    this.#patienceMs = 1000 / limit.rate;
    this.#clock = clock;
    this.#wakeQueue = wakeQueue;
  }

  /** Whether the queue may take a token now. If not, it has joined the line. */
  admits(queue: HostQueue, now: number): boolean {
    const line = this.#lineFor(queue.pool);
    const hasTurn = line.called === queue || !this.#hasLine();
    if (hasTurn && this.tokens.readyAt(now) <= now) return true;
    if (hasTurn) line.unshift(queue.place);
    else line.push(queue.place);
    return false;
  }

  /** Takes a token, and sends the pool's line to the back. */
  take(pool: WorkerPool): void {
    this.tokens.take();
    if (this.#lines.size < 2) return;
    const line = this.#lineFor(pool);
    this.#lines.delete(pool);
    this.#lines.set(pool, line);
  }

  /** To be called once a queue has been dealt with, whether it took a token or not. */
  endTurn(queue: HostQueue): void {
    const line = this.#lineFor(queue.pool);
    if (line.called === queue) line.called = undefined;
    this.wake();
  }

  demand(): number {
    let demand = 0;
    for (const { size, called, first } of this.#lines.values())
      demand += size + ((called ?? first)?.size ?? 0);
    return demand;
  }

  wake(): void {
    this.#timer?.cancel();
    if (!this.#hasLine()) return;
    const now = this.#clock.now();
    const readyAt = this.tokens.readyAt(now);
    const wakeAt = readyAt > now ? readyAt : this.#callNext(now);
    if (Number.isFinite(wakeAt)) this.#timer = this.#clock.at(wakeAt, () => this.wake());
  }

  /** Returns when to call on another pool, if the token is still there. */
  #callNext(now: number): number {
    for (const line of this.#lines.values()) {
      const next = line.first;
      if (next && !line.called) {
        line.called = next;
        line.calledAt = now;
        next.place.leave();
        this.#wakeQueue(next);
      }
      const keptUntil = line.calledAt + this.#patienceMs;
      if (line.called && keptUntil > now) return keptUntil;
    }
    return Number.POSITIVE_INFINITY;
  }

  #hasLine(): boolean {
    for (const { size } of this.#lines.values()) if (size > 0) return true;
    return false;
  }

  #lineFor(pool: WorkerPool): TokenLine {
    let line = this.#lines.get(pool);
    if (!line) {
      line = new TokenLine();
      this.#lines.set(pool, line);
    }
    return line;
  }
}
