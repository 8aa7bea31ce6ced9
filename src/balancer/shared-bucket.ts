import type { Consumer, Limit, LimitSource, Tokens } from '../ratelimit/allowance.js';
import type { Clock, Timer } from './clock.js';
import type { HostQueue } from './host-queue.js';
import { LinkedQueue } from './linked-queue.js';
import type { WorkerPool } from './worker-pool.js';

class TokenLine extends LinkedQueue<HostQueue> {
  /** Has been called from the line, and has yet to use its turn. */
  called: HostQueue | undefined;
}

/** One bucket for many hosts. They wait in line for it, so that a token wakes one host and not all. */
export class SharedBucket implements Consumer {
  readonly tokens: Tokens;
  /** One for each pool, so that a host whose pool is full does not hold up those of other pools. */
  readonly #lines = new Map<WorkerPool, TokenLine>();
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
    this.#clock = clock;
    this.#wakeQueue = wakeQueue;
  }

  /** Whether the queue may take a token now. If not, it has joined the line. */
  admits(queue: HostQueue, now: number): boolean {
    const line = this.#lineFor(queue.pool);
    const hasTurn = line.called === queue || line.size === 0;
    if (hasTurn && this.tokens.readyAt(now) <= now) return true;
    if (hasTurn) line.unshift(queue.place);
    else line.push(queue.place);
    return false;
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
    for (const line of this.#lines.values()) {
      const next = line.first;
      if (!next) continue;
      const now = this.#clock.now();
      const readyAt = this.tokens.readyAt(now);
      if (readyAt > now) {
        if (Number.isFinite(readyAt)) this.#timer = this.#clock.at(readyAt, () => this.wake());
        return;
      }
      if (line.called) continue;
      line.called = next;
      next.place.leave();
      this.#wakeQueue(next);
    }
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
