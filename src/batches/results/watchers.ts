import { KiB, MiB } from '../../job/index.js';
import type { BatchProgress } from '../../store/index.js';

/** Commits up to this size in all go straight to their readers, who share them, without being read back. */
const MAX_HANDED_BYTES = 24 * MiB;
const OVERHEAD_BYTES = KiB;

/** Tells one reader that a batch has changed. A reader who falls behind loses the commits, and reads the store. */
export class Watcher {
  #changes: { progress: BatchProgress | undefined; bytes: number }[] = [];
  #waiting: (() => void) | undefined;

  /** Resolves at the next change, or at once if one has yet to be taken. */
  async changed(): Promise<void> {
    if (this.#changes.length > 0) return;
    await new Promise<void>((resolve) => {
      this.#waiting = resolve;
    });
  }

  /** Takes the oldest change, and returns its commit if that could be kept. */
  take(): BatchProgress | undefined {
    return this.#changes.shift()?.progress;
  }

  notify(progress?: BatchProgress): void {
    const bytes = progress?.results.reduce((sum, { size }) => sum + size + OVERHEAD_BYTES, 0) ?? 0;
    const isBehind = this.#changes.length > 0 && !this.#changes[0]?.progress;
    const fits = this.#changes.reduce((sum, change) => sum + change.bytes, bytes) <= MAX_HANDED_BYTES;
    if (progress && fits && !isBehind) this.#changes.push({ progress, bytes });
    else this.#changes = [{ progress: undefined, bytes: 0 }];
    this.#waiting?.();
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
