import { Heap, type HeapItem } from './heap.js';
export class Timer implements HeapItem {
  readonly at: number;
  readonly fire: () => void;
  /** Breaks ties, so that timers for one instant fire in the order they were set. */
  readonly order: number;
  heapIndex = -1;
  readonly #remove: (timer: Timer) => void;

  constructor(at: number, order: number, fire: () => void, remove: (timer: Timer) => void) {
    this.at = at;
    this.order = order;
    this.fire = fire;
    this.#remove = remove;
  }

  get isPending(): boolean {
    return this.heapIndex >= 0;
  }

  cancel(): void {
    if (this.isPending) this.#remove(this);
  }
}

export class TimerHeap {
  readonly #timers = new Heap<Timer>((a, b) => a.at < b.at || (a.at === b.at && a.order < b.order));
  readonly #onEmpty: (() => void) | undefined;
  #added = 0;

  constructor(onEmpty?: () => void) {
    this.#onEmpty = onEmpty;
  }

  get size(): number {
    return this.#timers.size;
  }

  get first(): Timer | undefined {
    return this.#timers.first;
  }

  add(at: number, fire: () => void): Timer {
    const timer = new Timer(at, this.#added++, fire, this.#remove);
    this.#timers.add(timer);
    return timer;
  }

  readonly #remove = (timer: Timer): void => {
    this.#timers.remove(timer);
    if (this.#timers.size === 0) this.#onEmpty?.();
  };
}
