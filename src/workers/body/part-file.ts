// A download's file. Writes go to fixed positions, and starting over makes a new file, so a
// process that was taken for dead and writes on cannot corrupt its successor's. At worst that starts over.

import { createHash } from 'node:crypto';
import { rmSync } from 'node:fs';
import { type FileHandle, mkdir, open, rm, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { hasFreeSpace } from '../../base/index.js';
import { checkpointPathOf, codeOf, MiB } from '../../job/index.js';
import type { DownloadTarget } from '../transport.js';
import type { Checkpoint } from './resumption.js';

const CHECK_SPACE_EVERY_BYTES = 8 * MiB;

export class PartFile {
  length = 0;
  readonly #target: DownloadTarget;
  readonly #handle: FileHandle;
  readonly #hash = createHash('sha256');
  #checkSpaceAt = 0;

  private constructor(target: DownloadTarget, handle: FileHandle) {
    this.#target = target;
    this.#handle = handle;
  }

  static async create(target: DownloadTarget): Promise<PartFile> {
    const { path } = target;
    const handle = await open(path, 'wx').catch(async (error: unknown) => {
      if (codeOf(error) === 'EEXIST')
        await Promise.all([path, checkpointPathOf(path)].map((each) => rm(each, { force: true })));
      else await mkdir(dirname(path), { recursive: true, mode: 0o700 });
      return open(path, 'wx');
    });
    return new PartFile(target, handle);
  }

  static async reopen(target: DownloadTarget): Promise<PartFile> {
    return new PartFile(target, await open(target.path, 'r+'));
  }

  static remove({ path }: DownloadTarget): void {
    for (const each of [checkpointPathOf(path), path]) rmSync(each, { force: true });
  }

  /** Takes what the file holds, up to a length, as if it had just been written. */
  async adopt(length: number): Promise<void> {
    const buffer = Buffer.allocUnsafe(MiB);
    while (this.length < length) {
      const { bytesRead } = await this.#handle.read(
        buffer,
        0,
        Math.min(MiB, length - this.length),
        this.length,
      );
      if (bytesRead === 0) throw new Error('the partial file has shrunk');
      this.#hash.update(buffer.subarray(0, bytesRead));
      this.length += bytesRead;
    }
  }

  async append(chunks: Buffer[]): Promise<void> {
    const { path, minFreeBytes } = this.#target;
    if (this.length >= this.#checkSpaceAt) {
      if (!hasFreeSpace(dirname(path), minFreeBytes)) throw new Error('the disk is nearly full');
      this.#checkSpaceAt = this.length + CHECK_SPACE_EVERY_BYTES;
    }
    const writing = this.#handle.writev(chunks, this.length);
    for (const chunk of chunks) this.#hash.update(chunk);
    const bytes = chunks.reduce((sum, { length }) => sum + length, 0);
    if ((await writing).bytesWritten < bytes) throw new Error('the disk is full');
    this.length += bytes;
  }

  async saveCheckpoint(checkpoint: Checkpoint): Promise<void> {
    await this.#handle.datasync();
    await writeFile(checkpointPathOf(this.#target.path), JSON.stringify(checkpoint));
  }

  /** Returns its digest, once it is on the disk. */
  async finish(): Promise<string> {
    await this.#handle.datasync();
    return this.#hash.digest('hex');
  }

  close(): Promise<void> {
    return this.#handle.close();
  }
}
