import type { Balancer } from '../balancer/index.js';
import { type Clock, NEVER, Routine } from '../base/index.js';
import type { Cluster, Store } from '../store/index.js';

/** A restart takes longer than this, so a shorter pause is not worth a write. */
const MIN_STORED_MS = 500;

/** Passes on the pauses that origins ask for: to the other nodes at once, and through the store to later ones. */
export class StoredPauses {
  readonly #store: Store;
  readonly #cluster: Cluster | undefined;
  readonly #clock: Clock;
  readonly #onError: (error: unknown) => void;
  readonly #unsaved = new Map<string, number>();
  readonly #routine: Routine;

  constructor(store: Store, cluster: Cluster | undefined, clock: Clock, onError: (error: unknown) => void) {
    this.#store = store;
    this.#cluster = cluster;
    this.#clock = clock;
    this.#onError = onError;
    this.#routine = new Routine(clock, () => this.#save(), onError);
  }

  async restoreTo(balancer: Balancer): Promise<void> {
    for (const { subject, endsAt } of await this.#store.listPauses(Math.floor(this.#clock.wall())))
      balancer.pauseHost(subject, endsAt - this.#clock.wall());
  }

  add(subject: string, pauseMs: number): void {
    this.#cluster?.announce({ type: 'pause', origin: subject, pauseMs });
    if (pauseMs < MIN_STORED_MS) return;
    const endsAt = Math.ceil(this.#clock.wall() + pauseMs);
    this.#unsaved.set(subject, Math.max(endsAt, this.#unsaved.get(subject) ?? 0));
    this.#routine.wake();
  }

  async stop(): Promise<void> {
    await this.#routine.stop();
    await this.#save().catch(this.#onError);
  }

  async #save(): Promise<number> {
    const pauses = [...this.#unsaved].map(([subject, endsAt]) => ({ subject, endsAt }));
    if (pauses.length > 0) await this.#store.savePauses(pauses, Math.floor(this.#clock.wall()));
    for (const { subject, endsAt } of pauses)
      if (this.#unsaved.get(subject) === endsAt) this.#unsaved.delete(subject);
    return NEVER;
  }
}
