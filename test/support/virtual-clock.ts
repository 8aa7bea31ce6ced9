import { TimerHeap } from '../../src/base/timer-heap.js';

const EPOCH = Date.UTC(2030, 0, 1);
const MAX_READS_A_STEP = 1_000_000;

/** Time that moves only when it is told to. */
export class VirtualClock {
  #heap = new TimerHeap();
  #soon = [];
  #now = 0;
  #reads = 0;
  /** Resolves once all that can happen at this instant has. */
  settle = () =>
    new Promise((resolve) => process.nextTick(() => queueMicrotask(() => process.nextTick(resolve))));

  get pending() {
    return this.#heap.size;
  }

  now() {
    // A loop of microtasks would keep the test's own timeout from ever firing.
    if (++this.#reads > MAX_READS_A_STEP) throw new Error('Something spins while time stands still.');
    return this.#now;
  }

  wall() {
    return EPOCH + Math.floor(this.#now);
  }

  at(time, fire) {
    return this.#heap.add(time, fire);
  }

  /** As with a real turn, promises settle first. */
  soon(fire) {
    this.#soon.push(fire);
  }

  /** Fires what falls due on the way, and lets promises settle after each. */
  async advance(ms, afterEachStep = () => {}) {
    const end = this.#now + ms;
    for (;;) {
      await this.settle();
      while (this.#soon.length > 0) {
        this.#soon.shift()();
        await this.settle();
      }
      afterEachStep();
      this.#reads = 0;
      const timer = this.#heap.first;
      if (!timer || timer.at > end) break;
      this.#now = Math.max(this.#now, timer.at);
      timer.cancel();
      timer.fire();
    }
    this.#now = end;
  }
}
