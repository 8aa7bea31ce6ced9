export interface HeapItem {
  /** Its position in the heap that holds it; -1 in none. */
  heapIndex: number;
}

/** A binary heap, any item of which can be moved or removed in logarithmic time. */
export class Heap<Item extends HeapItem> {
  readonly #items: Item[] = [];
  readonly #precedes: (a: Item, b: Item) => boolean;

  constructor(precedes: (a: Item, b: Item) => boolean) {
    this.#precedes = precedes;
  }

  get size(): number {
    return this.#items.length;
  }

  get first(): Item | undefined {
    return this.#items[0];
  }

  add(item: Item): void {
    this.#place(item, this.#rise(item, this.#items.length));
  }

  /** To be called when the item's key has changed. */
  reorder(item: Item, from = item.heapIndex): void {
    this.#place(item, this.#sink(item, this.#rise(item, from)));
  }

  remove(item: Item): void {
    const last = this.#items.pop() as Item;
    if (last !== item) this.reorder(last, item.heapIndex);
    item.heapIndex = -1;
  }

  #rise(item: Item, from: number): number {
    let index = from;
    while (index > 0) {
      const parentIndex = (index - 1) >> 1;
      const parent = this.#items[parentIndex] as Item;
      if (!this.#precedes(item, parent)) break;
      this.#place(parent, index);
      index = parentIndex;
    }
    return index;
  }

  #sink(item: Item, from: number): number {
    const items = this.#items;
    let index = from;
    for (let child = 2 * index + 1; child < items.length; child = 2 * index + 1) {
      if (child + 1 < items.length && this.#precedes(items[child + 1] as Item, items[child] as Item)) child++;
      if (!this.#precedes(items[child] as Item, item)) break;
      this.#place(items[child] as Item, index);
      index = child;
    }
    return index;
  }

  #place(item: Item, index: number): void {
    this.#items[index] = item;
    item.heapIndex = index;
  }
}
