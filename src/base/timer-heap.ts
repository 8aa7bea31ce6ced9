export class Timer {
  readonly at: number;
  readonly fire: () => void;
  /** Breaks ties, so that timers for one instant fire in the order they were set. */
  readonly order: number;
  /** The place in the heap; -1 once fired or cancelled. */
  index = -1;
  readonly #heap: TimerHeap;

  constructor(heap: TimerHeap, at: number, order: number, fire: () => void) {
    this.#heap = heap;
    this.at = at;
    this.order = order;
    this.fire = fire;
  }

  cancel(): void {
    if (this.index >= 0) this.#heap.remove(this);
  }
}

/** A binary min-heap of timers, any of which can be removed in logarithmic time. */
export class TimerHeap {
  readonly #timers: Timer[] = [];
  readonly #onEmpty: (() => void) | undefined;
  #added = 0;

  constructor(onEmpty?: () => void) {
    this.#onEmpty = onEmpty;
  }

  get size(): number {
    return this.#timers.length;
  }

  get first(): Timer | undefined {
    return this.#timers[0];
  }

  add(at: number, fire: () => void): Timer {
    const timer = new Timer(this, at, this.#added++, fire);
    this.#place(timer, this.#rise(timer, this.#timers.length));
    return timer;
  }

  remove(timer: Timer): void {
    const last = this.#timers.pop() as Timer;
    if (last !== timer) this.#place(last, this.#sink(last, this.#rise(last, timer.index)));
    timer.index = -1;
    if (this.#timers.length === 0) this.#onEmpty?.();
  }

  #rise(timer: Timer, from: number): number {
    let index = from;
    while (index > 0) {
      const parentIndex = (index - 1) >> 1;
      const parent = this.#timers[parentIndex] as Timer;
      if (!precedes(timer, parent)) break;
      this.#place(parent, index);
      index = parentIndex;
    }
    return index;
  }

  #sink(timer: Timer, from: number): number {
    const timers = this.#timers;
    let index = from;
    for (let child = 2 * index + 1; child < timers.length; child = 2 * index + 1) {
      if (child + 1 < timers.length && precedes(timers[child + 1] as Timer, timers[child] as Timer)) child++;
      if (!precedes(timers[child] as Timer, timer)) break;
      this.#place(timers[child] as Timer, index);
      index = child;
    }
    return index;
  }

  #place(timer: Timer, index: number): void {
    this.#timers[index] = timer;
    timer.index = index;
  }
}

function precedes(a: Timer, b: Timer): boolean {
  return a.at < b.at || (a.at === b.at && a.order < b.order);
}
