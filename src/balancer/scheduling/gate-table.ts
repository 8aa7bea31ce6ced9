import { LinkedQueue, Place } from '../../base/index.js';
import type { Limit } from '../../ratelimit/index.js';
import { Gate, type GateKeeper } from './gate.js';

/** More than one for each new gate, so that forgetting keeps ahead of learning. */
const SWEEP_STEPS = 3;
const ALWAYS_KEPT = 32;

/** Gates by name, made when they are first needed and forgotten once that would break no limit. */
export class GateTable<Kind extends Limit> {
  readonly #keeper: GateKeeper;
  readonly #limitFor: (name: string, gate: Gate) => Kind;
  readonly #gates = new Map<string, Gate<Kind>>();
  readonly #names = new LinkedQueue<string>();

  constructor(keeper: GateKeeper, limitFor: (name: string, gate: Gate) => Kind) {
    this.#keeper = keeper;
    this.#limitFor = limitFor;
  }

  get size(): number {
    return this.#gates.size;
  }

  entries(): Iterable<[string, Gate<Kind>]> {
    return this.#gates.entries();
  }

  find(name: string): Gate<Kind> | undefined {
    return this.#gates.get(name);
  }

  obtain(name: string): Gate<Kind> {
    const known = this.#gates.get(name);
    if (known) return known;
    const gate = new Gate(this.#keeper, (made) => this.#limitFor(name, made));
    this.#gates.set(name, gate);
    this.#names.push(new Place(name));
    // Later, so that no gate goes between being obtained and being joined.
    queueMicrotask(this.#sweep);
    return gate;
  }

  readonly #sweep = (): void => {
    for (let step = 0; step < SWEEP_STEPS && this.size > ALWAYS_KEPT; step++) {
      const oldest = this.#names.head as Place<string>;
      const gate = this.#gates.get(oldest.item) as Gate<Kind>;
      if (gate.waiting > 0 || !gate.limit.isAtRest(this.#keeper.clock.now())) this.#names.push(oldest);
      else {
        oldest.leave();
        this.#gates.delete(oldest.item);
      }
    }
  };
}
