// Lines of text as the rows of a table. A CSV parser takes every quote at its word, and in real files
// one stray quote, as in 24" or a caption that was cut short, then swallows the rows that follow it.
import { hasHttpScheme } from '../job/index.js';
import { isBlankOrComment } from './cell.js';

const SAMPLE_ROWS = 200;

export interface Row {
  /** The lines it starts and ends on, from 1. */
  line: number;
  end: number;
  text: string;
  cells: string[];
}

export interface Dialect {
  delimiter: string;
  /** Whether these could be a whole row. */
  isComplete(cells: string[]): boolean;
}

/**
 * The row that starts at a line, and the index of its last line. None if a quote is still open at the end.
 * @param isAll Whether no more lines will come.
 */
export function rowAt(
  lines: readonly string[],
  at: number,
  dialect: Dialect,
  isAll: boolean,
): { cells: string[]; last: number } | undefined {
  const { delimiter, isComplete } = dialect;
  const split = (line: string): string[] => line.split(delimiter).map((cell) => cell.trim());
  const first = lines[at] as string;
  if (!first.includes('"')) return { cells: split(first), last: at };
  // Most programs that write tabs never quote, so there a quote has to prove itself.
  const isLax = delimiter === '\t';
  const literal = (): { cells: string[]; last: number } => ({ cells: split(first), last: at });
  const spanned = (): number => lines.slice(at, last + 1).filter((line) => isComplete(split(line))).length;
  const cells: string[] = [];
  let [text, last, from, completeLines] = [first, at, 0, 0];
  for (;;) {
    let open = from;
    while (text[open] !== delimiter && /\s/.test(text[open] ?? '')) open++;
    let close = text[open] === '"' ? closingQuote(text, open + 1) : undefined;
    while (close === -1) {
      completeLines = isLax && last === at ? spanned() : completeLines;
      const next = lines[last + 1];
      if (next === undefined) return isLax && isAll ? literal() : undefined;
      if (isLax && isComplete(split(next)) && ++completeLines > 1) return literal();
      const found = closingQuote(next, 0);
      close = found < 0 ? found : text.length + 1 + found;
      text += `\n${next}`;
      last++;
    }
    const next = text.indexOf(delimiter, close ?? from);
    const end = next < 0 ? text.length : next;
    const isQuoted = close !== undefined && text.slice(close + 1, end).trim() === '';
    if (close !== undefined && !isQuoted && (isLax || spanned() > 1)) return literal();
    cells.push((isQuoted ? text.slice(open + 1, close).replaceAll('""', '"') : text.slice(from, end)).trim());
    if (next < 0)
      return isLax && !isComplete(cells) && isComplete(split(first)) ? literal() : { cells, last };
    from = next + 1;
  }
}

function closingQuote(text: string, from: number): number {
  let at = text.indexOf('"', from);
  while (at >= 0 && text[at + 1] === '"') at = text.indexOf('"', at + 2);
  return at;
}

/** The first rows of a sample, before anything is known of their columns. */
export function rowsOf(lines: string[], delimiter: string): Row[] {
  const dialect = {
    delimiter,
    isComplete: (cells: string[]) => cells.length > 1 && cells.some(hasHttpScheme),
  };
  const rows: Row[] = [];
  for (let at = 0; at < lines.length && rows.length < SAMPLE_ROWS; at++) {
    const text = lines[at] as string;
    const row = isComment(text, delimiter) ? undefined : rowAt(lines, at, dialect, true);
    // A title with a stray quote would swallow the header.
    if (!row?.cells.some(Boolean) || (row.last > at && row.cells.length === 1)) continue;
    rows.push({ line: at + 1, end: row.last + 1, text, cells: row.cells });
    at = row.last;
  }
  return rows;
}

/** A first column called `#` is a heading, and a caption may begin with one. */
function isComment(line: string, delimiter: string): boolean {
  const isData =
    line.trimStart().startsWith(`#${delimiter}`) ||
    (delimiter === '\t' && /^#[^\t]*\w.*?\thttps?:/.test(line.slice(0, 500)));
  return isBlankOrComment(line.trim()) && !isData;
}
