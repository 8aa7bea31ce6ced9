import { Counter, type Registry } from 'prom-client';

/**
 * A counter for the hot path. prom-client checks and hashes its labels at every increment, so
 * this counts in plain numbers and hands over the totals when it is scraped.
 */
export class Tallies {
  readonly #counts = new Map<string, Map<string, { value: number }>>();

  /** @param labelNames None, one or two. */
  constructor(registry: Registry, name: string, help: string, labelNames: readonly string[] = []) {
    const counter = new Counter({
      name,
      help,
      labelNames,
      registers: [registry],
      collect: () => {
        counter.reset();
        for (const [first, second, value] of this.entries()) {
          counter.labels(...[first, second].slice(0, labelNames.length)).inc(value);
        }
      },
    });
  }

  /** Adding 0 makes a series appear before anything has happened, which `rate()` needs to see its first step. */
  add(amount: number, first = '', second = ''): void {
    let inner = this.#counts.get(first);
    if (!inner) {
      inner = new Map();
      this.#counts.set(first, inner);
    }
    const cell = inner.get(second);
    if (cell) cell.value += amount;
    else inner.set(second, { value: amount });
  }

  *entries(): Iterable<[string, string, number]> {
    for (const [first, inner] of this.#counts)
      for (const [second, { value }] of inner) yield [first, second, value];
  }
}
