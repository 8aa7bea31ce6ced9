import { invalidInput, type JobSpec, type ListedJob, MAX_JOB_BYTES } from '../job/index.js';
import { isRule, isUrlLike, withoutMarkup } from './cell.js';
import type { Stage } from './chunks.js';
import { jobTooLarge } from './json-scanner.js';
import type { TableLayout } from './layout.js';
import type { RecordReader } from './records.js';
import { rowAt } from './rows.js';

export function tableParser(layout: TableLayout, records: RecordReader): Stage<string, ListedJob[]> {
  const { delimiter, firstLine, urlColumn, names } = layout;
  const isComplete = (cells: string[]): boolean =>
    urlColumn === undefined ? cells.length === names.length : isUrlLike(cells[urlColumn] ?? '');
  /** The lines that have yet to be read, of which the last is not whole. */
  let lines = [''];
  let linesBefore = 0;

  function takeJobs(isAll: boolean): ListedJob[] {
    const whole = isAll ? lines : lines.slice(0, -1);
    const jobs: ListedJob[] = [];
    let at = 0;
    for (; at < whole.length; at++) {
      const line = linesBefore + at + 1;
      // Titles are dropped unparsed, since a stray quote in one would swallow the table.
      if (line < firstLine || whole[at] === '') continue;
      const row = rowAt(whole, at, { delimiter, isComplete }, isAll);
      if (!row && isAll)
        throw invalidInput(
          'A double quote is never closed. Inside a quoted cell, write a quote as "".',
          line,
        );
      if (!row) break;
      if (isData(row.cells)) jobs.push({ spec: specOfRow(row.cells, layout, records, line), line });
      at = row.last;
    }
    lines = lines.slice(at);
    linesBefore += at;
    if (lines.reduce((length, line) => length + line.length + 1, 0) > MAX_JOB_BYTES)
      throw jobTooLarge(linesBefore + 1);
    return jobs;
  }

  /** An id such as #1001, or a caption, starts like a comment but has a URL beside it. */
  function isData(cells: string[]): boolean {
    const [first = ''] = cells;
    if (!first.startsWith('#'))
      return cells.some(Boolean) && !((delimiter === '|' || cells.length === 1) && isRule(cells.join('|')));
    return urlColumn !== 0 && (isComplete(cells) || (cells.length > 1 && !/^#(?:\s|$)/.test(first)));
  }

  return {
    write(chunk) {
      lines = lines.concat(((lines.pop() as string) + chunk).split('\n'));
      return takeJobs(false);
    },
    end: () => takeJobs(true),
  };
}

function specOfRow(
  cells: string[],
  { urlColumn, refColumn, names, hasHeader }: TableLayout,
  records: RecordReader,
  line: number,
): JobSpec {
  const url = urlColumn === undefined ? undefined : withoutMarkup(cells[urlColumn] ?? '');
  const ref = (refColumn !== undefined && cells[refColumn]) || undefined;
  const isTooWide = hasHeader && cells.length > names.length && cells.slice(names.length).some(Boolean);
  const fault = isTooWide
    ? `Line ${line} has more cells than the header. Give every column a heading, and put double quotes around a cell that holds the delimiter.`
    : undefined;
  const fields = (): Record<string, string> =>
    Object.fromEntries(
      Array.from({ length: Math.max(names.length, hasHeader ? 0 : cells.length) }, (_, at) => [
        names[at] ?? String(at + 1),
        cells[at] ?? '',
      ]),
    );
  return records.specOf({ url, urlField: names[urlColumn ?? -1], ref, fields, fault, line });
}
