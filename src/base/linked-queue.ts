export class Place<Item> {
  readonly item: Item;
  queue: LinkedQueue<Item> | undefined;
  previous: Place<Item> | undefined;
  next: Place<Item> | undefined;

  constructor(item: Item) {
    this.item = item;
  }

  leave(): void {
    this.queue?.remove(this);
  }
}

/** A queue that an item can leave from any position in constant time. An item brings its own place. */
export class LinkedQueue<Item> {
  #head: Place<Item> | undefined;
  #tail: Place<Item> | undefined;
  #size = 0;

  get size(): number {
    return this.#size;
  }

  get head(): Place<Item> | undefined {
    return this.#head;
  }

  get first(): Item | undefined {
    return this.#head?.item;
  }

  *[Symbol.iterator](): Iterator<Item> {
    for (let place = this.#head; place; place = place.next) yield place.item;
  }

  /** Moves the place here from wherever it was. */
  push(place: Place<Item>): void {
    place.leave();
    this.#link(place, this.#tail, undefined);
  }

  unshift(place: Place<Item>): void {
    place.leave();
    this.#link(place, undefined, this.#head);
  }

  remove(place: Place<Item>): void {
    if (place.previous) place.previous.next = place.next;
    else this.#head = place.next;
    if (place.next) place.next.previous = place.previous;
    else this.#tail = place.previous;
    place.queue = undefined;
    place.previous = undefined;
    place.next = undefined;
    this.#size--;
  }

  #link(place: Place<Item>, previous: Place<Item> | undefined, next: Place<Item> | undefined): void {
    place.queue = this;
    place.previous = previous;
    place.next = next;
    if (previous) previous.next = place;
    else this.#head = place;
    if (next) next.previous = place;
    else this.#tail = place;
    this.#size++;
  }
}
