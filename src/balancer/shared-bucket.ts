import type { Consumer, Limit, LimitSource, Tokens } from '../ratelimit/allowance.js';
import type { Clock, Timer } from './clock.js';
import type { HostQueue } from './host-queue.js';
import { LinkedQueue } from './linked-queue.js';

/** One bucket for many hosts. They wait in line for it, so that a token wakes one host and not all. */
export class SharedBucket implements Consumer {
  readonly tokens: Tokens;
  readonly #waiting = new LinkedQueue<HostQueue>();
  readonly #clock: Clock;
  readonly #wakeQueue: (queue: HostQueue) => void;
  /** Has been called from the line, and has yet to use its turn. */
  #called: HostQueue | undefined;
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
    const hasTurn = this.#called === queue || this.#waiting.size === 0;
    if (hasTurn && this.tokens.readyAt(now) <= now) return true;
    if (hasTurn) this.#waiting.unshift(queue.place);
    else this.#waiting.push(queue.place);
    return false;
  }

  /** To be called once a queue has been dealt with, whether it took a token or not. */
  endTurn(queue: HostQueue): void {
    if (this.#called === queue) this.#called = undefined;
    this.wake();
  }

  demand(): number {
    return this.#waiting.size + (this.#called ?? this.#waiting.first ?? { size: 0 }).size;
  }

  wake(): void {
    this.#timer?.cancel();
    const next = this.#waiting.first;
    if (!next) return;
    const now = this.#clock.now();
    const readyAt = this.tokens.readyAt(now);
    if (readyAt > now) {
      if (Number.isFinite(readyAt)) this.#timer = this.#clock.at(readyAt, () => this.wake());
    } else if (this.#called?.pool !== next.pool) {
      // A host that was called but whose pool is full does not hold up those of other pools.
      this.#called = next;
      next.place.leave();
      this.#wakeQueue(next);
    }
  }
}
