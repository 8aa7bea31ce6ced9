import { closeSync, openSync } from 'node:fs';
import { devNull } from 'node:os';

/** A lookup's sockets, with room for those of the lookups that are being sent again. */
const SPARE_FILES = 4;
const RECENT_MS = 1000;

/** Tells whether this process can open more files, for code that would not say so itself. */
export class SpareFiles {
  #last: { error: unknown; at: number } | undefined;

  /** Throws the system's own error if it cannot. */
  check(): void {
    const files: number[] = [];
    try {
      while (files.length < SPARE_FILES) files.push(openSync(devNull, 'r'));
    } catch (error) {
      this.#last = { error, at: performance.now() };
      throw error;
    } finally {
      for (const file of files) closeSync(file);
    }
  }

  /** Also throws if it could not, at about that time or since. */
  checkSince(time: number): void {
    this.check();
    if (this.#last && this.#last.at > time - RECENT_MS) throw this.#last.error;
  }
}
