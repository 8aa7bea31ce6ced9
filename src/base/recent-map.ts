/** A cache that forgets what was set longest ago, once its entries weigh more than its capacity. */
export class RecentMap<Key, Value> {
  readonly #entries = new Map<Key, { value: Value; weight: number }>();
  readonly #capacity: number;
  #weight = 0;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  has(key: Key): boolean {
    return this.#entries.has(key);
  }

  get(key: Key): Value | undefined {
    return this.#entries.get(key)?.value;
  }

  set(key: Key, value: Value, weight = 1): void {
    this.delete(key);
    this.#weight += weight;
    while (this.#weight > this.#capacity && this.#entries.size > 0)
      this.delete(this.#entries.keys().next().value as Key);
    this.#entries.set(key, { value, weight });
  }

  delete(key: Key): void {
    this.#weight -= this.#entries.get(key)?.weight ?? 0;
    this.#entries.delete(key);
  }

  clear(): void {
    this.#entries.clear();
    this.#weight = 0;
  }
}
