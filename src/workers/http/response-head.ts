// Reads the head of an HTTP/1 response as tolerantly as curl and browsers do.
import { type ExchangeError, protocolError } from '../exchange-error.js';

export interface ResponseHead {
  status: number;
  /** The body's length in bytes, or how else it ends. */
  framing: number | 'chunked' | 'close';
  /** None for a head that undici can read as it is. */
  repaired?: RepairedHead;
}

export interface RepairedHead {
  /** Names and values in turn, one character to a byte. */
  fields: string[];
  /** False if the server closes the connection, or if where the body ends is in any doubt. */
  isReusable: boolean;
}

const TIDY =
  /^HTTP\/1\.[01] [1-9]\d\d(?: [\t\x20-\x7e\x80-\xff]*)?\r\n(?:[\w!#$%&'*+.^`|~-]+:[\t\x20-\x7e\x80-\xff]*\r\n)*\r\n$/;
const FRAMING_FIELDS = /\n(?:content-length|transfer-encoding|upgrade):[^\r]*/gi;
const TIDY_FRAMING = /^\n(?:content-length: ?(\d{1,15})|transfer-encoding: ?chunked)$/i;
/** Browsers allow four stray bytes before it. */
const STATUS_LINE = /^.{0,4}?(?:HTTP(?:\/(\d(?:\.\d)?))?|ICY)[ \t]+([1-9]\d\d)(?!\d)/is;
/** Enough to tell by. */
export const OPENING_BYTES = 8;

/** @param text One character to a byte, from the status line to the empty line that ends the head. */
export function readHead(text: string): ResponseHead {
  if (TIDY.test(text)) {
    const status = Number(text.slice(9, 12));
    const [field, another] = text.match(FRAMING_FIELDS) ?? [];
    const framing = field && !another ? TIDY_FRAMING.exec(field) : undefined;
    if (!field) return { status, framing: 'close' };
    if (framing && !isBodiless(status))
      return { status, framing: framing[1] ? Number(framing[1]) : 'chunked' };
  }
  return repairHead(text);
}

export function isBodiless(status: number): boolean {
  return status < 200 || status === 204 || status === 304;
}

/** Throws unless these could be the first bytes of a response. */
export function checkOpening(text: string): void {
  const opening = text.slice(0, OPENING_BYTES);
  const isCutShort = opening.length < OPENING_BYTES && /^(?:h|ht|htt|)$/i.test(opening);
  if (isCutShort || /^.{0,4}?(?:HTTP|ICY )/is.test(opening)) return;
  const bytes = Buffer.from(opening, 'latin1');
  if ((bytes[0] === 0x15 || bytes[0] === 0x16) && bytes[1] === 3)
    throw notHttp('It answered in TLS. Try https://.');
  if (bytes[0] === 0 && (bytes[3] === 4 || bytes[3] === 7))
    throw notHttp('It answered in HTTP/2, which Fetchyard speaks only over https.');
  throw notHttp(`Its answer began with ${JSON.stringify(opening)}. Check the port.`);
}

export function repairHead(text: string): ResponseHead {
  const [statusLine = '', ...lines] = text.replace(/\r*\n[ \t]+/g, ' ').split('\n');
  const [, version, code] = STATUS_LINE.exec(statusLine) ?? [];
  if (code === undefined) throw protocolError(`The status line ${quoted(statusLine)} has no status code.`);
  const fields = lines.flatMap((line) => {
    const colon = line.indexOf(':');
    const name = line.slice(0, Math.max(0, colon)).trim();
    return name === '' ? [] : [name, trimmed(line.slice(colon + 1).replace(/[\0\r]/g, ' '))];
  });
  const valuesOf = (name: string): string[] =>
    fields
      .flatMap((field, at) =>
        at % 2 === 0 && field.toLowerCase() === name ? (fields[at + 1]?.split(',') ?? []) : [],
      )
      .map((value) => value.trim().toLowerCase());

  const status = Number(code);
  const [lengths, codings, options] = [
    valuesOf('content-length'),
    valuesOf('transfer-encoding'),
    valuesOf('connection'),
  ];
  const framing = codings.includes('chunked') ? 'chunked' : lengthOf(lengths, status);
  const isPlain =
    lengths.length + codings.length <= 1 && (status !== 204 || framing === 0 || framing === 'close');
  const staysOpen = version === '1.1' ? !options.includes('close') : options.includes('keep-alive');
  // A line that one reader takes for a field and another does not could hide a length.
  const hasOddLines = /\n[ \t]|^[^:\n]*[ \t]:|\r(?!\n)/m.test(text);
  return { status, framing, repaired: { fields, isReusable: isPlain && staysOpen && !hasOddLines } };
}

function lengthOf(written: readonly string[], status: number): number | 'close' {
  const lengths = new Set(written.filter((length) => /^\+?\d{1,15}$/.test(length)).map(Number));
  if (lengths.size > 1 && !isBodiless(status)) {
    throw protocolError(
      `The response has two different Content-Lengths (${[...lengths].slice(0, 2).join(' and ')}), so its end is unknown.`,
    );
  }
  return [...lengths][0] ?? 'close';
}

/** Not `trim`, which would take the last byte of some UTF-8 characters for a space. */
function trimmed(value: string): string {
  let end = value.length;
  while (value[end - 1] === ' ' || value[end - 1] === '\t') end--;
  return value.slice(0, end).replace(/^[ \t]+/, '');
}

function notHttp(detail: string): ExchangeError {
  return protocolError(`The server does not speak HTTP/1. ${detail}`);
}

export function quoted(line: string): string {
  return JSON.stringify(line.slice(0, 40).replace(/\r?\n?$/, ''));
}
