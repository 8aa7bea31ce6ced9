import { TimerHeap } from '../../src/balancer/timer-heap.js';

const EPOCH = Date.UTC(2030, 0, 1);

/** Time that moves only when it is told to. */
export class VirtualClock {
  #heap = new TimerHeap();
  #now = 0;

  get pending() {
    return this.#heap.size;
  }

  now() {
    return this.#now;
  }

  wall() {
    return EPOCH + Math.floor(this.#now);
  }

  at(time, fire) {
    return this.#heap.add(time, fire);
  }

  /** Fires what falls due on the way, and lets promises settle after each. */
  async advance(ms, afterEachStep = () => {}) {
    const end = this.#now + ms;
    for (;;) {
      await new Promise((resolve) => process.nextTick(() => queueMicrotask(() => process.nextTick(resolve))));
      afterEachStep();
      const timer = this.#heap.first;
      if (!timer || timer.at > end) break;
      this.#now = Math.max(this.#now, timer.at);
      timer.cancel();
      timer.fire();
    }
    this.#now = end;
  }
}
