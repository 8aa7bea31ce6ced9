// Takes a job's file from the place it was downloaded to into the file store, before its result is committed.

import { setMaxListeners } from 'node:events';
import { existsSync, mkdirSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { FileDestination } from '../../balancer/index.js';
import { type Clock, hasFreeSpace, type Timer } from '../../base/index.js';
import {
  type BatchState,
  checkpointPathOf,
  fileNameOf,
  type Job,
  MiB,
  messageOf,
  Refusal,
  showAddress,
  storedNameOf,
} from '../../job/index.js';
import type { OpenFiles } from '../../store/index.js';

const RETRY_MS = 1000;
/** Downloads stop this far short of where the store would, so that a batch can still be cancelled. */
const SPARE_BYTES = 16 * MiB;
/** A file that the user has already, and that need not be fetched unless it has changed. */
export interface KnownFile {
  /** As the result named it. */
  name: string;
  sha256: string;
  bytes: number;
  contentType?: string;
  etag?: string;
  lastModified?: string;
}

export interface DownloadsOptions {
  files: OpenFiles;
  minFreeBytes: number;
  knownFiles?: ((url: string) => readonly KnownFile[]) | undefined;
  clock: Clock;
  onError(error: unknown): void;
}

export interface FileJob {
  batch: { readonly id: string; readonly state: BatchState };
  index: number;
  job: Job;
}

export class Downloads {
  /** Called when `isBehind` may have changed. */
  onPressure: (() => void) | undefined;
  readonly #options: DownloadsOptions;
  readonly #keeping = new Set<Promise<boolean>>();
  readonly #stopping = new AbortController();
  #holdTimer: Timer | undefined;

  constructor(options: DownloadsOptions) {
    this.#options = options;
    setMaxListeners(0, this.#stopping.signal);
  }

  /** Whether batches that download should wait. */
  get isBehind(): boolean {
    return this.#holdTimer !== undefined;
  }

  get keeping(): number {
    return this.#keeping.size;
  }

  destinationOf(fileJob: FileJob): FileDestination & { known: KnownFile | undefined } {
    const known = this.#knownFileOf(fileJob.job);
    const conditions =
      known &&
      (known.etag ? { 'if-none-match': known.etag } : { 'if-modified-since': known.lastModified as string });
    const minFreeBytes = this.#options.minFreeBytes + SPARE_BYTES;
    return {
      known,
      targetFor: (slot) => ({
        path: this.#pathOf(fileJob, slot),
        minFreeBytes,
        conditions: conditions as Record<string, string> | undefined,
      }),
      onTrouble: (message) => this.#hold(message),
    };
  }

  /** Resolves to false if the file could not be kept, and its job is to go back to the queue. */
  keep(fileJob: FileJob, download: { path: string; sha256: string }): Promise<boolean> {
    const keeping = this.#keep(fileJob, download).finally(() => this.#keeping.delete(keeping));
    this.#keeping.add(keeping);
    return keeping;
  }

  /** Removes what a job that has ended has left unfinished. */
  discard(fileJob: FileJob): void {
    const paths = Array.from({ length: Math.max(2, [fileJob.job.target].flat().length) }, (_, slot) =>
      this.#pathOf(fileJob, slot),
    );
    for (const path of [...paths, ...paths.map(checkpointPathOf)])
      rm(path, { force: true }).catch(this.#options.onError);
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await Promise.all(this.#keeping);
    this.#holdTimer?.cancel();
  }

  async #keep(
    { batch, index }: FileJob,
    { path, sha256 }: { path: string; sha256: string },
  ): Promise<boolean> {
    const { files, clock } = this.#options;
    const { signal } = this.#stopping;
    for (;;) {
      try {
        await files.store.put(batch.id, storedNameOf(index, sha256), path, signal);
        return true;
      } catch (error) {
        if (signal.aborted || batch.state === 'cancelled' || !existsSync(path)) return false;
        this.#hold(`The file could not be stored: ${messageOf(error)}.`);
        await new Promise<void>((resolve) => clock.at(clock.now() + RETRY_MS, resolve));
      }
    }
  }

  #hold(message: string): void {
    const { clock, onError } = this.#options;
    onError(
      new Refusal('store_unavailable', `${message} Batches that download files wait until that is mended.`),
    );
    this.#holdTimer?.cancel();
    // Longer than the wait between tries, so that the hold lasts while any keeps failing.
    this.#holdTimer = clock.at(clock.now() + 1.5 * RETRY_MS, () => this.#release());
    this.onPressure?.();
  }

  #release(): void {
    const { files, minFreeBytes } = this.#options;
    try {
      mkdirSync(files.partialFolder, { recursive: true, mode: 0o700 });
      if (!hasFreeSpace(files.partialFolder, minFreeBytes + 2 * SPARE_BYTES))
        throw new Error('the disk is nearly full');
      this.#holdTimer = undefined;
      this.onPressure?.();
    } catch (error) {
      this.#hold(`Files cannot be written: ${messageOf(error)}.`);
    }
  }

  #knownFileOf(job: Job): KnownFile | undefined {
    const { method, options, chains } = job.settings;
    // A job that reads its body needs it, changed or not.
    if (chains || options.extract || method !== 'GET' || typeof job.target !== 'string') return undefined;
    return this.#options
      .knownFiles?.(showAddress(job.target))
      .find(
        ({ name, sha256, contentType, etag, lastModified }) =>
          (etag ?? lastModified) &&
          name === fileNameOf(job, contentType) &&
          sha256 === (options.sha256?.toLowerCase() ?? sha256),
      );
  }

  #pathOf({ batch, index }: FileJob, slot: number): string {
    return join(this.#options.files.partialFolder, batch.id, `${index}.${slot}`);
  }
}
