// Removes the files that no result names. A batch's folder of partial downloads is made before any
// of its files, and removed after the last stray, so a crash at any point leaves a mark to go by.

import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { headOfLine, storedNameOf } from '../../job/index.js';
import { type OpenFiles, type Store, type StoredBatch, unlessMissing } from '../../store/index.js';
import { findResult } from '../results/result-reader.js';

export class FileSweeper {
  readonly #store: Store;
  readonly #files: OpenFiles;

  constructor(store: Store, files: OpenFiles) {
    this.#store = store;
    this.#files = files;
  }

  /** Returns whether there was anything to do. */
  async step(maxBatches: number): Promise<boolean> {
    let swept = 0;
    while (swept < maxBatches && (await this.#sweepRemoved())) swept++;
    return swept > 0 || this.#sweepPartial();
  }

  async #sweepRemoved(): Promise<boolean> {
    const removed = await this.#store.findRemovedWithFiles();
    if (removed === undefined) return false;
    await this.#removeStrays(removed, undefined);
    await this.#store.forgetFiles(removed);
    return true;
  }

  async #sweepPartial(): Promise<boolean> {
    let hasWorked = false;
    for (const id of (await unlessMissing(readdir(this.#files.partialFolder))) ?? []) {
      const batch = await this.#store.findBatch('id', id);
      if (!/^b_[\da-f]+$/.test(id) || (batch && batch.finishedAt === undefined)) continue;
      await this.#removeStrays(id, batch);
      await rm(join(this.#files.partialFolder, id), { recursive: true, force: true, maxRetries: 3 });
      hasWorked = true;
    }
    return hasWorked;
  }

  async #removeStrays(id: string, batch: StoredBatch | undefined): Promise<void> {
    const { store } = this.#files;
    let found = 0;
    if (batch) for await (const names of store.list(id)) found += names.length;
    for await (const names of found === batch?.files ? [] : store.list(id)) {
      const strays: string[] = [];
      for (const name of names) if (!batch || !(await this.#isNamed(batch, name))) strays.push(name);
      await store.remove(id, strays);
    }
    await store.tidy(id);
  }

  async #isNamed(batch: StoredBatch, name: string): Promise<boolean> {
    const index = Number.parseInt(name, 10);
    const found = index >= 0 ? await findResult(this.#store, batch, index) : undefined;
    const sha256 = found && headOfLine(found.line).sha256;
    return sha256 !== undefined && storedNameOf(index, sha256) === name;
  }
}
