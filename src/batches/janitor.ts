import { type Clock, Routine } from '../base/index.js';
import type { OpenFiles, Store } from '../store/index.js';
import { FileSweeper } from './files/file-sweeper.js';

const MAX_REST_MS = 30_000;
const MIN_REST_MS = 250;
/** Rows and files take turns, since every purge steps over the batches whose files are still there. */
const STEPS_A_TURN = 64;

/** Removes broken uploads, deleted batches and those past their retention, a small step at a time. */
export class Janitor {
  readonly #store: Store;
  readonly #files: FileSweeper;
  readonly #clock: Clock;
  readonly #retentionMs: number;
  readonly #routine: Routine;
  readonly #abandoned = new Set<string>();
  #purgeSteps = 0;
  #hasSweepFailed = false;

  constructor(
    store: Store,
    files: OpenFiles,
    clock: Clock,
    retentionMs: number,
    onError: (error: unknown) => void,
  ) {
    const restMs = Math.max(MIN_REST_MS, Math.min(MAX_REST_MS, retentionMs / 4));
    this.#store = store;
    this.#files = new FileSweeper(store, files);
    this.#clock = clock;
    this.#retentionMs = retentionMs;
    this.#routine = new Routine(clock, async () => ((await this.#step()) ? 0 : restMs), onError);
    this.#routine.wake();
  }

  discard(id: string): void {
    this.#abandoned.add(id);
    this.wake();
  }

  wake(): void {
    this.#routine.wake();
  }

  /** For news that may come thick and fast. */
  wakeSoon(): void {
    this.#routine.wakeWithin(MIN_REST_MS);
  }

  /** Resolves once there is nothing left to remove. */
  async sweep(): Promise<void> {
    while (await this.#step());
  }

  stop(): Promise<void> {
    return this.#routine.stop();
  }

  async #step(): Promise<boolean> {
    for (const id of this.#abandoned) {
      await this.#store.discardStaged(id);
      this.#abandoned.delete(id);
    }
    const hasPurged = await this.#store.purge(Math.floor(this.#clock.wall() - this.#retentionMs));
    // A file store that fails must not slow the purge, so it then waits for the end.
    if (hasPurged && (++this.#purgeSteps % STEPS_A_TURN > 0 || this.#hasSweepFailed)) return true;
    this.#hasSweepFailed = true;
    const hasSwept = await this.#files.step(STEPS_A_TURN);
    this.#hasSweepFailed = false;
    return hasSwept || hasPurged;
  }
}
