import { randomUUID } from 'node:crypto';
import { type FileHandle, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { escapeLineSeparators } from '../base/index.js';
import { MiB } from '../job/index.js';

const MAX_HELD_LENGTH = 2 * MiB;

/** Lines of JSON that wait to be sent: a few in memory, and any more in a file that has no name and so cannot be left behind. */
export class Spool {
  bytes = 0;
  #held = '';
  #file: FileHandle | undefined;

  add(value: object): void {
    const line = `${escapeLineSeparators(JSON.stringify(value))}\n`;
    this.#held += line;
    this.bytes += Buffer.byteLength(line);
  }

  /** To be called every so often while adding. */
  async settle(): Promise<void> {
    if (this.#held.length < MAX_HELD_LENGTH) return;
    if (!this.#file) {
      const path = join(tmpdir(), `fetchyard-${randomUUID()}`);
      this.#file = await open(path, 'wx+', 0o600);
      await rm(path);
    }
    await this.#file.appendFile(this.#held);
    this.#held = '';
  }

  async *read(): AsyncIterable<Buffer> {
    if (this.#file) yield* this.#file.createReadStream({ start: 0 });
    yield Buffer.from(this.#held);
  }

  async close(): Promise<void> {
    await this.#file?.close();
  }
}
