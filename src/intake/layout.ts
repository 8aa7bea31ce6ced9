// Works out from the first lines whether text is a plain list or a table, and if a table, which
// column holds the URLs. Where the text could mean two things, it asks rather than guesses.

import { hasHttpScheme, invalidInput } from '../job/index.js';
import { cellOf, isBlankOrComment, isSureUrl, isUrlLike } from './cell.js';
import { type Row, rowsOf } from './rows.js';

const DELIMITERS = ['\t', ',', ';', '|'];
const MAX_HEADING_LENGTH = 200;
const URL_WORD =
  /(?:^|[ _.-])(?:url|uri|link|href|src|loc|address|website|site|domain|host|page|endpoint)(?: ?name)?s?[ _]?\d?$/i;
/** Endings that make a dotted name a heading, since no host has them. */
const NO_DOMAIN = /\.(?:url|uri|href|src|loc|address|domain|hostname|endpoint)s?$/i;

export interface TableLayout {
  kind: 'table';
  delimiter: string;
  /** The first line that holds a job, from 1. */
  firstLine: number;
  /** None if a template makes the URL. */
  urlColumn: number | undefined;
  refColumn: number | undefined;
  /** All different. A column without a heading is named by its number. */
  names: string[];
  hasHeader: boolean;
}

export type TextLayout = TableLayout | { kind: 'list'; firstLine: number };

function isUrlHeading(name: string): boolean {
  return /^[\p{L}\d_ .-]+$/u.test(name) && URL_WORD.test(name.replace(/(\p{Ll})(\p{Lu}|url$)/gu, '$1 $2'));
}

/** The sample as rows, under each delimiter that it could have. */
function readingsOf(head: string): { lines: string[]; tables: { delimiter: string; rows: Row[] }[] } {
  const lines = head.split('\n');
  const hinted = /^"?sep=(.)"?$/i.exec(lines[0]?.trim() ?? '')?.[1];
  if (hinted) lines[0] = '';
  return {
    lines,
    tables: (hinted ? [hinted] : DELIMITERS).map((delimiter) => ({
      delimiter,
      rows: rowsOf(lines, delimiter),
    })),
  };
}

/** For a table that need not hold URLs. Its header is the row that has the most of the placeholders. */
export function layoutFor(head: string, placeholders: ReadonlySet<string>): TableLayout {
  const wanted = [...placeholders].map((name) => name.toLowerCase());
  const candidates = readingsOf(head).tables.flatMap(({ delimiter, rows }) =>
    rows.slice(0, 20).map((row) => ({
      delimiter,
      row,
      isFirst: row === rows[0],
      found: row.cells.filter((cell) => wanted.includes(cell.toLowerCase())).length,
    })),
  );
  const [best] = candidates
    .filter(({ found, isFirst }) => found > 0 || isFirst)
    .sort((a, b) => b.found - a.found || a.row.line - b.row.line || b.row.cells.length - a.row.cells.length);
  const { delimiter = ',', row = { line: 1, end: 0, text: '', cells: [] } } = best ?? {};
  const hasHeader = wanted.length === 0 || !wanted.every((name) => /^\d+$/.test(name));
  return hasHeader
    ? headedLayout(delimiter, row, undefined)
    : bareLayout(delimiter, 1, row.cells.length, undefined);
}

export function detectLayout(
  head: string,
  column: string | undefined,
  declared: string | undefined,
): TextLayout {
  const { lines, tables } = readingsOf(head);
  const wanted = column?.trim().toLowerCase();

  for (const isNamed of [(name: string) => name === (wanted ?? 'url'), undefined]) {
    const headed = tables.flatMap(({ delimiter, rows }) => {
      const header = headerOf(rows, isNamed);
      return header ? [{ delimiter, rows, header }] : [];
    });
    const [best] = headed.sort((a, b) => b.header.cells.length - a.header.cells.length);
    if (best) return headedTable(best.delimiter, best.header, best.rows, column);
  }
  const table = tables.find(({ delimiter, rows }) =>
    isBareTable(delimiter, rows, column !== undefined || delimiter === declared),
  );
  if (table) return bareTable(table.delimiter, table.rows, lines, column);
  if (column !== undefined && column !== '1' && !hasHeading(lines, wanted)) {
    throw invalidInput(`There is no column "${column}": this is a plain list. Leave column= out.`);
  }
  return { kind: 'list', firstLine: listStart(lines, wanted) };
}

/** A row of two or more names, above the first URL. Without `isNamed`, the nearest one that fits the rows beneath. */
function headerOf(rows: Row[], isNamed: ((name: string) => boolean) | undefined): Row | undefined {
  const isWide = ({ cells }: Row): boolean => cells.length > 1;
  if (isNamed) {
    const firstSure = rows.findIndex(({ cells }) => cells.some(isSureUrl));
    const above = firstSure < 0 ? rows : rows.slice(0, firstSure);
    return above.find((row, at) => {
      const column = row.cells.findIndex((cell) => isNamed(cell.toLowerCase()));
      if (column < 0 || !isWide(row)) return false;
      // Otherwise it is a row of data, one of whose cells happens to say "url".
      return (
        at === 0 ||
        !row.cells.some(isUrlLike) ||
        rows.slice(at + 1).some(({ cells }) => isUrlLike(cells[column] ?? ''))
      );
    });
  }
  const firstData = rows.findIndex(
    ({ cells }, at) => cells.some(isUrlLike) && !isDottedHeader(cells, rows.slice(at + 1)),
  );
  const data = rows.slice(firstData);
  if (firstData < 1 || data.filter(isWide).length * 2 <= data.length) return undefined;
  const isHeading = ({ cells }: Row): boolean =>
    cells.length >= (data[0] as Row).cells.length && cells.filter((cell) => /\p{L}/u.test(cell)).length > 1;
  const above = rows.slice(0, firstData).filter(isHeading);
  return (
    above.find(({ cells }) => cells.some((cell) => isUrlHeading(cell))) ??
    above.find(({ cells }) => !cells.includes('')) ??
    above.at(-1)
  );
}

/** Names such as page.url and user.name look like hosts. */
function isDottedHeader(cells: string[], below: Pick<Row, 'cells'>[]): boolean {
  const isName = (cell: string, at: number): boolean => {
    const column = below.map((row) => row.cells[at] ?? '');
    const isOverUrls = isUrlHeading(cell) && !cell.startsWith('www.') && column.every(isSureUrl);
    return (
      !/[/:]/.test(cell) &&
      (NO_DOMAIN.test(cell) ||
        (isOverUrls && cells.length > 1) ||
        (!column.some(isUrlLike) && below.every((row) => row.cells.some(isUrlLike)) && cells.length > 1))
    );
  };
  return below.length > 0 && cells.every((cell, at) => !isUrlLike(cell) || isName(cell, at));
}

function headedLayout(delimiter: string, { cells, end }: Row, urlColumn: number | undefined): TableLayout {
  const taken = new Set<string>();
  const names = cells.map((cell, at) => {
    const name = cell === '' ? String(at + 1) : taken.has(cell) ? `${cell} (${at + 1})` : cell;
    taken.add(name);
    return name;
  });
  const refColumn = ['ref', 'id']
    .map((name) => names.findIndex((each) => each.toLowerCase() === name))
    .find((at) => at >= 0 && at !== urlColumn);
  return { kind: 'table', delimiter, firstLine: end + 1, urlColumn, refColumn, names, hasHeader: true };
}

function bareLayout(
  delimiter: string,
  firstLine: number,
  width: number,
  urlColumn: number | undefined,
): TableLayout {
  const names = Array.from({ length: width }, (_, at) => String(at + 1));
  return { kind: 'table', delimiter, firstLine, urlColumn, refColumn: undefined, names, hasHeader: false };
}

function headedTable(delimiter: string, header: Row, rows: Row[], column: string | undefined): TableLayout {
  const names = header.cells.map((cell) => cell.toLowerCase());
  const data = rows.filter(({ line }) => line > header.line);
  const named = names.flatMap((name, at) => (name === (column?.trim().toLowerCase() ?? 'url') ? [at] : []));
  const urlColumn = named.length === 1 ? (named[0] as number) : chooseColumn(data, header.cells, column);
  return headedLayout(delimiter, header, urlColumn);
}

/**
 * Without a header, commas and semicolons may well belong to the URLs. They are taken as
 * delimiters only if the rows could not be whole URLs, or if the sender said it is a table.
 */
function isBareTable(delimiter: string, rows: Row[], isDeclared: boolean): boolean {
  const data = rows.filter(({ cells }) => cells.some(isUrlLike));
  const wide = data.filter(({ cells }) => cells.length > 1);
  if (wide.length * 2 <= data.length) return false;
  if (delimiter === '\t') return true;
  const count = (test: (row: Row) => boolean): number => wide.filter(test).length;
  const isRegular = count(({ cells }) => cells.length === wide[0]?.cells.length) === data.length;
  const cannotBeUrls = count(({ cells, text }) => {
    const [first = '', ...rest] = cells;
    const hasOwnPath = /^(?:https?:\/\/)?[^/?]+[/?]/i.test(first);
    const isSetApart =
      text.trimStart().startsWith('"') || text.includes(`${delimiter} `) || text.includes(`${delimiter}"`);
    return (
      !isUrlLike(first) || !hasOwnPath || isSetApart || (rest.some(hasHttpScheme) && !first.includes('?'))
    );
  });
  return cannotBeUrls * 2 > data.length || (isRegular && (isDeclared || cannotBeUrls > 0));
}

function bareTable(delimiter: string, rows: Row[], lines: string[], column: string | undefined): TableLayout {
  // A title has one cell; a row of data has its neighbours, even if its URL is bad.
  const first = rows.find(({ cells }) => cells.some(isUrlLike) || cells.filter(Boolean).length > 1) as Row;
  const urlColumn = chooseColumn(rows, undefined, column);
  // What looked like a comment is a row too, if it has a URL there.
  const firstUrl = lines.findIndex((line) => isUrlLike(line.split(delimiter)[urlColumn]?.trim() ?? '')) + 1;
  return bareLayout(delimiter, Math.min(first.line, firstUrl || first.line), first.cells.length, urlColumn);
}

function chooseColumn(rows: Row[], headings: string[] | undefined, column: string | undefined): number {
  const width = headings?.length ?? Math.max(...rows.map(({ cells }) => cells.length));
  const all = Array.from({ length: Math.min(width, 1000) }, (_, at) => at);
  const label = (at: number): string => (headings?.[at] ? `"${headings[at]}" (${at + 1})` : String(at + 1));
  if (column !== undefined) {
    if (/^\d+$/.test(column) && all.includes(Number(column) - 1)) return Number(column) - 1;
    throw invalidInput(`No one column is named "${column}". The columns are: ${all.map(label).join(', ')}.`);
  }
  const candidates = all.filter((at) => {
    const filled = rows.map(({ cells }) => cells[at] ?? '').filter(Boolean);
    return filled.length > 0 && filled.filter(isUrlLike).length * 2 >= filled.length;
  });
  const [only, second] =
    candidates.length > 0
      ? candidates
      : all.filter((at) => rows.some(({ cells }) => isUrlLike(cells[at] ?? '')));
  if (only !== undefined && second === undefined) return only;
  const choices = (candidates.length > 0 ? candidates : all).map(label).join(' and ');
  throw invalidInput(`The URLs could be in columns ${choices}. Say which with column=NAME or column=NUMBER.`);
}

function isHeadingLine(line: string, wanted: string | undefined): boolean {
  const name = cellOf(line.trim())
    .slice(0, MAX_HEADING_LENGTH)
    .replace(/[:,;\s]+$/, '');
  return name.toLowerCase() === wanted || isUrlHeading(name);
}

function hasHeading(lines: string[], wanted: string | undefined): boolean {
  return lines.some((line) => cellOf(line.trim()).toLowerCase() === wanted);
}

/** A list starts after its heading, if it has one. Any other line above the first URL is a job, and fails as one. */
function listStart(lines: string[], wanted: string | undefined): number {
  const firstUrl = lines
    .map((line) => cellOf(line.trim()))
    .findIndex((cell) => isUrlLike(cell) && !(NO_DOMAIN.test(cell) && isUrlHeading(cell)));
  const above = lines.slice(0, Math.max(0, firstUrl));
  return above.findLastIndex((line) => !isBlankOrComment(line.trim()) && isHeadingLine(line, wanted)) + 2;
}
