// Lines of text as the rows they would be under a given delimiter.
import { CsvError, type Options, parse } from 'csv-parse/sync';
import { isBlankOrComment } from './plain-list.js';

const SAMPLE_ROWS = 200;
/** Text full of stray quotes would otherwise be parsed over and over. */
const MAX_PARSES = 1000;

export interface Row {
  /** The lines it starts and ends on. */
  line: number;
  end: number;
  text: string;
  cells: string[];
}

export function csvOptions(delimiter: string): Options {
  return { delimiter, record_delimiter: '\n', relax_column_count: true, relax_quotes: true, ltrim: true };
}

export function rowsOf(lines: string[], delimiter: string): Row[] {
  const rows: Row[] = [];
  let parses = 0;
  for (let at = 0; at < lines.length && rows.length < SAMPLE_ROWS && parses < MAX_PARSES; at++) {
    const line = at + 1;
    let text = lines[at] as string;
    if (isComment(text, delimiter)) continue;
    // A quoted cell can run over several lines.
    let cells = cellsOf(text, delimiter);
    for (let more = at + 1; !cells && more < Math.min(lines.length, line + 50); more++) {
      text += `\n${lines[more]}`;
      cells = lines[more]?.includes('"') ? cellsOf(text, delimiter) : undefined;
      if (cells) at = more;
      parses++;
    }
    if (cells?.some((cell) => cell !== '')) rows.push({ line, end: at + 1, text, cells });
  }
  return rows;
}

/** A first column called `#` is a heading, not a comment. */
function isComment(line: string, delimiter: string): boolean {
  return isBlankOrComment(line.trim()) && !line.trimStart().startsWith(`#${delimiter}`);
}

function cellsOf(text: string, delimiter: string): string[] | undefined {
  if (!text.includes('"')) return text.split(delimiter).map((cell) => cell.trim());
  try {
    return (parse(text, csvOptions(delimiter)) as string[][])[0]?.map(tidyCell);
  } catch (error) {
    if (error instanceof CsvError) return undefined;
    throw error;
  }
}

/** Padding after a closing quote makes the parser keep the quotes. */
export function tidyCell(cell: string): string {
  const text = cell.trim();
  return text !== cell && text.length > 1 && text.startsWith('"') && text.endsWith('"')
    ? text.slice(1, -1)
    : text;
}
