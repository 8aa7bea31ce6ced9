import type { BatchProgress } from '../store/store.js';

/** Tells one reader that a batch has changed. It keeps no backlog, so a slow reader costs nothing here. */
export class Watcher {
  #hasMissedChange = false;
  #waiting: ((progress?: BatchProgress) => void) | undefined;

  /** Resolves at the next change, or at once if one was missed. A commit it was awaiting comes with it. */
  nextChange(): Promise<BatchProgress | undefined> {
    if (this.#hasMissedChange) {
      this.#hasMissedChange = false;
      return Promise.resolve(undefined);
    }
    return new Promise((resolve) => {
      this.#waiting = resolve;
    });
  }

  notify(progress?: BatchProgress): void {
    if (this.#waiting) this.#waiting(progress);
    else this.#hasMissedChange = true;
    this.#waiting = undefined;
  }
}

export class Watchers {
  readonly #byBatch = new Map<number, Set<Watcher>>();

  /** The watcher is also notified when the signal aborts. Call `stop` when done with it. */
  watch(key: number, signal: AbortSignal): { watcher: Watcher; stop(): void } {
    const watcher = new Watcher();
    const watchers = this.#byBatch.get(key) ?? new Set();
    const onAbort = (): void => watcher.notify();
    this.#byBatch.set(key, watchers.add(watcher));
    signal.addEventListener('abort', onAbort);
    const stop = (): void => {
      signal.removeEventListener('abort', onAbort);
      watchers.delete(watcher);
      if (watchers.size === 0) this.#byBatch.delete(key);
    };
    return { watcher, stop };
  }

  notify(key: number, progress?: BatchProgress): void {
    for (const watcher of this.#byBatch.get(key) ?? []) watcher.notify(progress);
  }

  notifyAll(): void {
    for (const key of this.#byBatch.keys()) this.notify(key);
  }
}
