import { mkdir, open, opendir, rename, rmdir, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { Coalescer } from '../../base/index.js';
import { codeOf } from '../../job/index.js';
import type { ByteRange, FileStore } from './file-store.js';

const PAGE_FILES = 500;

export class Folder implements FileStore {
  readonly #root: string;
  /** A name is only durable once its folder is. One sync serves all the files that have come since the last. */
  readonly #syncs = new Coalescer<string, void>(async (folders) => {
    await Promise.all([...new Set(folders)].map(sync));
    return [];
  });

  constructor(root: string) {
    this.#root = root;
  }

  async put(batch: string, name: string, path: string): Promise<void> {
    const folder = join(this.#root, batch);
    await rename(path, join(folder, name)).catch(async (error: unknown) => {
      if (codeOf(error) !== 'ENOENT') throw error;
      await mkdir(folder, { recursive: true, mode: 0o700 });
      await this.#syncs.call(this.#root);
      await rename(path, join(folder, name));
    });
    await this.#syncs.call(folder);
  }

  async read(batch: string, name: string, range?: ByteRange): Promise<Readable | undefined> {
    return (await unlessMissing(open(join(this.#root, batch, name))))?.createReadStream(range);
  }

  async *list(batch: string): AsyncIterable<string[]> {
    const page: string[] = [];
    for await (const { name } of (await unlessMissing(
      opendir(join(this.#root, batch), { bufferSize: PAGE_FILES }),
    )) ?? [])
      if (page.push(name) === PAGE_FILES) yield page.splice(0);
    yield page;
  }

  async remove(batch: string, names: readonly string[]): Promise<void> {
    await Promise.all(names.map((name) => unlessMissing(unlink(join(this.#root, batch, name)))));
  }

  async tidy(batch: string): Promise<void> {
    await unlessMissing(rmdir(join(this.#root, batch))).catch((error: unknown) => {
      if (codeOf(error) !== 'ENOTEMPTY') throw error;
    });
  }
}

export function unlessMissing<Result>(work: Promise<Result>): Promise<Result | undefined> {
  return work.catch((error: unknown) => {
    if (codeOf(error) !== 'ENOENT') throw error;
    return undefined;
  });
}

async function sync(folder: string): Promise<void> {
  // Windows cannot sync a folder, and does not need to.
  const handle = process.platform === 'win32' ? undefined : await unlessMissing(open(folder));
  await handle?.sync().finally(() => handle.close());
}
