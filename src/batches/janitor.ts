import { type Clock, Routine } from '../base/index.js';
import type { Store } from '../store/index.js';

const MAX_REST_MS = 30_000;
const MIN_REST_MS = 250;

/** Removes broken uploads, deleted batches and those past their retention, a small step at a time. */
export class Janitor {
  readonly #routine: Routine;
  readonly #abandoned = new Set<string>();

  constructor(store: Store, clock: Clock, retentionMs: number, onError: (error: unknown) => void) {
    const step = async (): Promise<number> => {
      for (const id of this.#abandoned) {
        await store.discardStaged(id);
        this.#abandoned.delete(id);
      }
      const worked = await store.purge(Math.floor(clock.wall() - retentionMs));
      return worked ? 0 : Math.max(MIN_REST_MS, Math.min(MAX_REST_MS, retentionMs / 4));
    };
    this.#routine = new Routine(clock, step, onError);
    this.#routine.wake();
  }

  discard(id: string): void {
    this.#abandoned.add(id);
    this.wake();
  }

  wake(): void {
    this.#routine.wake();
  }

  stop(): Promise<void> {
    return this.#routine.stop();
  }
}
