import { once } from 'node:events';
import { createWriteStream } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { type Command, Option } from 'commander';
import { escapeLineSeparators } from '../base/index.js';
import type { Fetchyard, ResultsOptions } from '../client/index.js';
import {
  type BatchStatus,
  closedObject,
  csvHeader,
  csvRows,
  fieldsSchema,
  type JobResult,
  storedNameOf,
  validateStrings,
  withFields,
} from '../job/index.js';
import type { FlagReader } from './flags.js';
import { OutFolder } from './out-folder.js';
import type { Progress } from './progress.js';

export interface PrintOptions {
  format: 'ndjson' | 'csv';
  fields: string[] | undefined;
  isOrdered: boolean;
  out: OutFolder | undefined;
}

export interface PrintSource {
  client: Fetchyard;
  /** The folder in which the server keeps files, if that is this process. */
  filesFolder?: string | undefined;
}

export function addPrintFlags(command: Command): void {
  command
    .addOption(
      new Option('--format <FORMAT>', 'how to print results (default ndjson)').choices(['ndjson', 'csv']),
    )
    .option('--fields <LIST>', 'the fields or columns to print, such as url,status,extracted.title')
    .option('--ordered', 'print results in the order of the input')
    .option('--out <DIR>', 'save the bodies there as files');
}

export function printOptionsOf(settings: FlagReader): PrintOptions {
  const [format = 'ndjson', fields, out] = ['format', 'fields', 'out'].map((name) => settings.get(name));
  if (format !== 'ndjson' && format !== 'csv')
    throw new Error(`FETCHYARD_FORMAT must be ndjson or csv, not "${format}".`);
  return {
    format,
    fields:
      fields === undefined
        ? fields
        : validateStrings(closedObject({ '--fields': fieldsSchema }), [['--fields', fields]], 'The flags')[
            '--fields'
          ],
    isOrdered: settings.isOn('ordered'),
    out: out === undefined || settings.isOn('dry-run') ? undefined : new OutFolder(out),
  };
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

  async printResults({ id, columns }: BatchStatus, selection: ResultsOptions = {}): Promise<void> {
    const { format, fields, isOrdered, out } = this.#options;
    const order = isOrdered ? 'input' : 'completion';
    let [hasInlineBodies, hasUnprinted] = [false, false];
    if (format === 'csv') await this.print(csvHeader({ columns, fields }));
    for await (const result of this.#source.client.results(id, {
      ...selection,
      order,
      signal: this.#signal,
    })) {
      if (out && result.file !== undefined) result.file = await this.#save(out, id, result);
      else if (out && result.ok && result.body !== undefined) hasInlineBodies = true;
      hasUnprinted ||= format === 'csv' && !fields && (result.extracted ?? result.file) !== undefined;
      this.#progress?.note(result);
      await this.print(
        format === 'csv'
          ? csvRows([result], { columns, fields })
          : `${escapeLineSeparators(JSON.stringify(fields ? withFields(result, fields) : result))}\n`,
      );
    }
    await new Promise((resolve) => process.stdout.write('', resolve));
    if (hasUnprinted)
      process.stderr.write(
        'CSV has extracted values and file names only if you ask, as in --fields url,extracted.title,file.\n',
      );
    if (hasInlineBodies)
      process.stderr.write('Some bodies were not saved, because their jobs did not have --response file.\n');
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
