import { LinkedQueue } from '../../base/index.js';
import type { HostQueue } from './host-queue.js';

const TURN_MS = 100;

/**
 * The hosts that can go now, in the order of their turns. A turn is one slot for a short time, so
 * a quick host sends several requests in it, on a connection that is still in the processor's cache.
 */
export class Rota extends LinkedQueue<HostQueue> {
  /** So many requests are still to leave in strict rotation. */
  #hurried = 0;

  join(queue: HostQueue): void {
    queue.keepsTurnUntil = 0;
    // It had come to the front once. A second round would leave its token to another pool every time.
    const wasCalled = queue.waitingFor === 'host_rate' && queue.host.sharedBucket !== undefined;
    if (wasCalled) this.unshift(queue.place);
    else this.sendBack(queue);
    // Long turns must not keep a host below its own limits.
    if (queue.waitingFor !== undefined) this.hurry();
  }

  /** Turns are long only while one batch has the rota to itself, so that nobody else waits for them. */
  sendBack(queue: HostQueue): void {
    const { soleGroup } = queue;
    this.push(queue.place);
    if (!soleGroup || soleGroup !== this.first?.soleGroup) this.hurry();
  }

  /** Turns are of one request each until every host that is here now has had one. */
  hurry(): void {
    this.#hurried = this.size;
  }

  /** One of the queue's requests leaves. Returns when the turn that it belongs to is over. */
  takeTurn(queue: HostQueue, now: number): number {
    const endsAt = queue.keepsTurnUntil || now + TURN_MS;
    queue.keepsTurnUntil = 0;
    if (this.#hurried > 0 && queue.place.queue === this) this.#hurried--;
    return endsAt;
  }

  /** Lets the queue have the slot that it has just freed, if its turn is not over. */
  keepTurn(queue: HostQueue, endsAt: number, now: number): void {
    if (this.#hurried > 0 || now >= endsAt || queue.place.queue !== this) return;
    queue.keepsTurnUntil = endsAt;
    this.unshift(queue.place);
  }
}
