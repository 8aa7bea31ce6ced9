// An .xlsx workbook, as the CSV of its first sheet that has URLs. Sheets are streamed; the zip and its strings are held.

import { posix } from 'node:path';
import type { Readable } from 'node:stream';
import { promisify } from 'node:util';
import { SaxesParser } from 'saxes';
import yauzl from 'yauzl';
import {
  invalidInput,
  KiB,
  MAX_BATCH_BYTES,
  MAX_DOCUMENT_BYTES,
  MAX_JSON_DEPTH,
  messageOf,
  Refusal,
} from '../job/index.js';
import { isUrlLike } from './cell.js';
import type { Chunks } from './chunks.js';

const SAMPLE_LENGTH = 64 * KiB;
const MAX_COLUMNS = 16_384;
const MAX_ROWS = 1_048_576;
const BUILT_IN_DATE_FORMAT = /^(?:1[4-9]|2[0-2]|4[5-7])$/;

type Attributes = Record<string, string>;
/** Called as each element ends, with its name, its attributes, the text directly in it, and its parent's name. */
type Visit = (name: string, attributes: Attributes, text: string, parent: string | undefined) => void;

interface Workbook {
  /** Yields whenever a piece of the part has been visited. */
  scan(part: string, visit: Visit, maxBytes?: number): AsyncIterable<void>;
  sheets: string[];
  strings: string[];
  /** By style. */
  isDate: boolean[];
  /** The time that a date of 0 stands for. */
  epoch: number;
}

export async function* workbookAsCsv(source: Chunks<Buffer>): AsyncIterable<Buffer> {
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of source) {
    length += chunk.length;
    if (length > MAX_DOCUMENT_BYTES) throw tooLarge();
    chunks.push(chunk);
  }
  try {
    const workbook = await openWorkbook(Buffer.concat(chunks.splice(0)));
    let [chosen] = workbook.sheets;
    for (const sheet of workbook.sheets.length > 1 ? workbook.sheets : []) {
      if (!(await hasUrls(workbook, sheet))) continue;
      chosen = sheet;
      break;
    }
    yield Buffer.from('\ufeff');
    for await (const rows of rowsOfSheet(workbook, chosen as string))
      yield Buffer.from(rows.map(csvLine).join(''));
  } catch (error) {
    if (error instanceof Refusal) throw error;
    throw invalidInput(
      `This is a ZIP archive, and not an .xlsx workbook that can be read (${messageOf(error)}). Save the sheet as CSV, or unpack the archive.`,
    );
  }
}

async function hasUrls(workbook: Workbook, sheet: string): Promise<boolean> {
  let length = 0;
  for await (const rows of rowsOfSheet(workbook, sheet)) {
    if (rows.some((cells) => cells.some((cell) => isUrlLike(cell) && !/\s/.test(cell)))) return true;
    length += rows.flat().join().length;
    if (length > SAMPLE_LENGTH) break;
  }
  return false;
}

function csvLine(cells: string[]): string {
  return `${Array.from(cells, (cell = '') => `"${cell.replaceAll('"', '""')}"`).join()}\n`;
}

async function openWorkbook(bytes: Buffer): Promise<Workbook> {
  const zip = await promisify<Buffer, yauzl.Options, yauzl.ZipFile>(yauzl.fromBuffer)(bytes, {});
  const entries = new Map<string, yauzl.Entry>();
  await new Promise((resolve, reject) =>
    zip
      .on('entry', (entry: yauzl.Entry) => entries.set(entry.fileName, entry))
      .on('end', resolve)
      .on('error', reject),
  );
  let bytesLeft = MAX_BATCH_BYTES;

  async function* scan(part: string, visit: Visit, maxBytes = bytesLeft): AsyncIterable<void> {
    const entry = entries.get(part);
    if (!entry) return;
    if (entry.uncompressedSize > maxBytes) throw tooLarge();
    const parser = parserFor(visit);
    for await (const text of ((await promisify(zip.openReadStream).call(zip, entry)) as Readable).setEncoding(
      'utf8',
    )) {
      bytesLeft -= text.length;
      parser.write(text);
      yield;
    }
    parser.close();
  }
  async function read(part: string, visit: Visit): Promise<void> {
    for await (const _piece of scan(`xl/${part}`, visit, MAX_DOCUMENT_BYTES));
  }

  const workbook: Workbook = { scan, sheets: [], strings: [], isDate: [], epoch: Date.UTC(1899, 11, 30) };
  const [targets, formats] = [new Map<unknown, string>(), new Map<unknown, string>()];
  await read('_rels/workbook.xml.rels', (_name, { Id, Target = '' }) =>
    targets.set(Id, posix.resolve('/xl', Target).slice(1)),
  );
  await read('workbook.xml', (name, attributes) => {
    const target =
      name === 'sheet' && targets.get(Object.entries(attributes).find(([key]) => key.endsWith(':id'))?.[1]);
    if (target && (attributes.state ?? 'visible') === 'visible') workbook.sheets.push(target);
    if (/^(?:1|true)$/.test(attributes.date1904 ?? '')) workbook.epoch = Date.UTC(1904, 0, 1);
  });
  if (workbook.sheets.length === 0) throw new Error('it has no sheet');
  await read('styles.xml', (name, { numFmtId = '', formatCode = '' }, _text, parent) => {
    if (name === 'numFmt') formats.set(numFmtId, formatCode.replace(/"[^"]*"|\[[^\]]*\]|\\./g, ''));
    if (name === 'xf' && parent === 'cellXfs')
      workbook.isDate.push(BUILT_IN_DATE_FORMAT.test(numFmtId) || /[dyh]/i.test(formats.get(numFmtId) ?? ''));
  });
  let string = '';
  await read('sharedStrings.xml', (name, _attributes, text, parent) => {
    // What lies in rPh is a guide to pronunciation.
    if (name === 't' && parent !== 'rPh') string += text;
    if (name !== 'si') return;
    workbook.strings.push(string);
    string = '';
  });
  return workbook;
}

/** Rows that the sheet leaves out come as empty ones, so that line numbers are its row numbers. */
async function* rowsOfSheet(
  { scan, strings, isDate, epoch }: Workbook,
  sheet: string,
): AsyncIterable<string[][]> {
  const rows: string[][] = [];
  let [cells, value, count, pieceLength]: [string[], string, number, number] = [[], '', 0, 0];
  /** It stands in for a value that was never worked out, so that its row is not taken for an empty one. */
  let formula = '';
  const textOf = (stored: string, type = 'n', style?: string): string => {
    if (type === 's') return strings[Number(stored)] ?? '';
    if (type === 'b') return String(stored === '1');
    // As #DIV/0! it would be taken for a comment.
    if (type === 'e') return cells.length === 0 ? `=${stored}` : stored;
    return stored && type === 'n'
      ? numberText(Number(stored), isDate[Number(style)] ? epoch : undefined)
      : stored;
  };
  const visit: Visit = (name, { r = '', t, s }, text, parent) => {
    if (name === 'v' || (name === 't' && parent !== 'rPh')) value += text;
    else if (name === 'f') formula = text || 'formula';
    else if (name === 'c') {
      const column =
        [...r.replace(/\d+$/, '')].reduce((sum, letter) => sum * 26 + letter.charCodeAt(0) - 64, 0) ||
        cells.length + 1;
      const cell = value === '' && formula && t !== 'str' ? `=${formula}` : textOf(value, t, s);
      pieceLength += cell.length + 3 * Math.max(0, column - cells.length);
      if (cell !== '' && column > 0 && column <= MAX_COLUMNS)
        cells[column - 1] = cell.replace(/_x([\da-f]{4})_/gi, (_, code) =>
          String.fromCharCode(Number.parseInt(code, 16)),
        );
      [value, formula] = ['', ''];
      if (pieceLength > MAX_DOCUMENT_BYTES) throw tooLarge();
    } else if (name === 'row') {
      while (++count < Math.min(MAX_ROWS, Number(r))) rows.push([]);
      rows.push(cells);
      cells = [];
    }
  };
  for await (const _piece of scan(sheet, visit)) {
    pieceLength = 0;
    yield rows.splice(0);
  }
}

function numberText(number: number, epoch: number | undefined): string {
  const date = new Date((epoch ?? Number.NaN) + Math.round(number * 86_400) * 1000);
  // A spreadsheet shows 15 digits, and stores the binary noise behind them.
  if (Number.isNaN(date.getTime()))
    return String(Number.isInteger(number) ? number : Number(number.toPrecision(15)));
  return date
    .toISOString()
    .replace(/T00:00:00\.000Z|\.000Z/, '')
    .slice(number < 1 && number > 0 ? 11 : 0);
}

function parserFor(visit: Visit): SaxesParser {
  const parser = new SaxesParser();
  const open: { name: string; attributes: Attributes; text: string }[] = [];
  parser.on('opentag', ({ name, attributes }) => {
    if (
      open.push({ name: name.slice(name.indexOf(':') + 1), attributes: attributes as Attributes, text: '' }) >
      MAX_JSON_DEPTH
    )
      throw new Error('it is nested too deep');
  });
  parser.on('text', (text) => {
    const element = open.at(-1);
    if (element && /^[tvf]$/.test(element.name)) element.text += text;
  });
  parser.on('closetag', () => {
    const element = open.pop();
    if (element) visit(element.name, element.attributes, element.text, open.at(-1)?.name);
  });
  return parser;
}

function tooLarge(): Refusal {
  return new Refusal(
    'too_large',
    'A workbook, and the text in it, may each be at most 64 MiB. Save the sheet as CSV.',
  );
}
