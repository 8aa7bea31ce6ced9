import { once } from 'node:events';
import { createWriteStream } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { escapeLineSeparators } from '../base/index.js';
import type { Fetchyard, ResultsOptions } from '../client/index.js';
import { CSV_HEADER, csvRows, type JobResult, storedNameOf } from '../job/index.js';
import type { OutFolder } from './out-folder.js';
import type { Progress } from './progress.js';

export interface PrintOptions {
  format: 'ndjson' | 'csv';
  isOrdered: boolean;
  out: OutFolder | undefined;
}

export interface PrintSource {
  client: Fetchyard;
  /** The folder in which the server keeps files, if that is this process. */
  filesFolder?: string | undefined;
}

/** Writes a batch's results to standard output, and its files to their folder. */
export class Printer {
  readonly #options: PrintOptions;
  readonly #source: PrintSource;
  readonly #signal: AbortSignal;
  readonly #progress: Progress | undefined;

  constructor(options: PrintOptions, source: PrintSource, signal: AbortSignal, progress?: Progress) {
    this.#options = options;
    this.#source = source;
    this.#signal = signal;
    this.#progress = progress;
  }

  async printResults(id: string, selection: ResultsOptions = {}): Promise<void> {
    const { format, isOrdered, out } = this.#options;
    const order = isOrdered ? 'input' : 'completion';
    if (format === 'csv') await this.print(CSV_HEADER);
    for await (const result of this.#source.client.results(id, {
      ...selection,
      order,
      signal: this.#signal,
    })) {
      if (out && result.file !== undefined) result.file = await this.#save(out, id, result);
      this.#progress?.note(result);
      await this.print(
        format === 'csv' ? csvRows([result]) : `${escapeLineSeparators(JSON.stringify(result))}\n`,
      );
    }
    await new Promise((resolve) => process.stdout.write('', resolve));
  }

  async print(text: string): Promise<void> {
    if (process.stdout.isTTY) this.#progress?.clear();
    if (!process.stdout.write(text)) await once(process.stdout, 'drain', { signal: this.#signal });
  }

  async #save(out: OutFolder, id: string, result: JobResult): Promise<string> {
    const { client, filesFolder } = this.#source;
    const { index = 0, sha256 = '' } = result;
    if (filesFolder !== undefined)
      return out.save(result, async () => join(filesFolder, id, storedNameOf(index, sha256)));
    const copy = join(out.ownFolder, `download-${process.pid}`);
    const download = async (): Promise<string> => {
      await pipeline(
        (await client.body(id, index, { signal: this.#signal })).body ?? [],
        createWriteStream(copy, { flush: true }),
      );
      return copy;
    };
    return out.save(result, download).finally(() => rm(copy, { force: true }));
  }
}
