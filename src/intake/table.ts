import { CsvError, parse } from 'csv-parse';
import { invalidInput, type ListedJob, MAX_JOB_BYTES, specOfUrl, unusable } from '../job/index.js';
import { jobTooLarge } from './json-scanner.js';
import type { TableLayout } from './layout.js';
import { csvOptions, tidyCell } from './rows.js';

export async function* readTable(
  text: AsyncIterable<string>,
  layout: TableLayout,
): AsyncIterable<ListedJob[]> {
  const skipped = layout.firstLine - 1;
  let jobs: ListedJob[] = [];
  let line = layout.firstLine;
  let sinceRow = 0;
  const parser = parse({
    ...csvOptions(layout.delimiter),
    on_record: (cells: string[], { lines }) => {
      const job = jobOfRow(cells.map(tidyCell), layout, line);
      if (job) jobs.push(job);
      line = skipped + lines + 1;
      sinceRow = 0;
      return null;
    },
  });
  // Errors also reach the callbacks of write and end, which is where they are handled.
  parser.on('error', () => undefined);
  const feed = (send: (done: (error?: Error | null) => void) => void): Promise<ListedJob[]> =>
    new Promise((resolve, reject) => {
      send((error) => {
        if (error) reject(error instanceof CsvError ? brokenRow(error, line) : error);
        else resolve(jobs);
        jobs = [];
      });
    });

  for await (const chunk of afterLines(text, skipped)) {
    if (sinceRow > MAX_JOB_BYTES) throw jobTooLarge(line);
    sinceRow += chunk.length;
    yield await feed((done) => parser.write(chunk, done));
  }
  yield await feed((done) => parser.end(done));
}

/** Titles are dropped unparsed, since a stray quote in one would swallow the table. */
async function* afterLines(text: AsyncIterable<string>, lines: number): AsyncIterable<string> {
  let left = lines;
  for await (const chunk of text) {
    let at = 0;
    for (; left > 0 && chunk.includes('\n', at); left--) at = chunk.indexOf('\n', at) + 1;
    if (left === 0 && at < chunk.length) yield chunk.slice(at);
  }
}

function jobOfRow(
  cells: string[],
  { urlColumn, refColumn, width }: TableLayout,
  line: number,
): ListedJob | undefined {
  const url = cells[urlColumn] ?? '';
  // An id such as #1001 starts like a comment, but has a URL beside it.
  const isComment =
    /^#(?:\s|$)/.test(cells[0] ?? '') ||
    (cells[0]?.startsWith('#') && (urlColumn === 0 || cells.length === 1));
  if (isComment || cells.every((cell) => cell === '')) return undefined;
  const ref = (refColumn !== undefined && cells[refColumn]) || undefined;
  if (width !== undefined && cells.slice(width).some(Boolean)) {
    const message = `Line ${line} has more cells than the header. Put double quotes around a cell that holds the delimiter.`;
    return { spec: { target: unusable(url, message), ref }, line };
  }
  return { spec: specOfUrl(url, ref), line };
}

function brokenRow(error: CsvError, line: number): Error {
  const fault =
    error.code === 'CSV_QUOTE_NOT_CLOSED'
      ? 'A double quote is never closed'
      : `The row is broken (${error.code})`;
  return invalidInput(`${fault}. Inside a quoted cell, write a quote as "".`, line);
}
