import { isUtf8 } from 'node:buffer';
import type { ResponseHeaders } from '../../job/index.js';

const TABLE_SIZE = 512;
const MAX_KEPT_BYTES = 64;

/** Header names, and many values, come again and again. Looking one up costs far less than decoding it. */
class RecentTexts {
  readonly #written = new Array<string>(TABLE_SIZE).fill('');
  readonly #read = new Array<string>(TABLE_SIZE).fill('');
  readonly #interpret: (ascii: string) => string;

  constructor(interpret: (ascii: string) => string) {
    this.#interpret = interpret;
  }

  /** Undefined for text that is long, or not ASCII. */
  get(bytes: Buffer): string | undefined {
    const { length } = bytes;
    if (length > MAX_KEPT_BYTES) return undefined;
    let hash = 0;
    for (let at = 0; at < length; at++) {
      const byte = bytes[at] as number;
      if (byte >= 0x80) return undefined;
      hash = (Math.imul(hash, 31) + byte) | 0;
    }
    const slot = (hash ^ (hash >>> 9)) & (TABLE_SIZE - 1);
    if (!spells(bytes, this.#written[slot] as string)) {
      const written = bytes.toString('latin1');
      this.#written[slot] = written;
      this.#read[slot] = this.#interpret(written);
    }
    return this.#read[slot];
  }
}

function spells(bytes: Buffer, text: string): boolean {
  const { length } = text;
  if (bytes.length !== length) return false;
  for (let at = 0; at < length; at++) if (bytes[at] !== text.charCodeAt(at)) return false;
  return true;
}

export class HeaderParser {
  readonly #names = new RecentTexts((name) => name.toLowerCase());
  readonly #values = new RecentTexts((value) => value.trimEnd());

  /** Lower-case names. Repeats are joined with commas, but for `set-cookie`, which is always a list. */
  parse(raw: readonly Buffer[]): ResponseHeaders {
    const headers: ResponseHeaders = {};
    for (let at = 0; at + 1 < raw.length; at += 2) {
      const rawName = raw[at] as Buffer;
      const rawValue = raw[at + 1] as Buffer;
      const name = this.#names.get(rawName) ?? rawName.toString().toLowerCase();
      const value = this.#values.get(rawValue) ?? decodeValue(name, rawValue);
      addField(headers, name, value);
    }
    return headers;
  }

  /** The same, from text that has one character to a byte. */
  parseText(fields: readonly string[]): ResponseHeaders {
    const headers: ResponseHeaders = {};
    for (let at = 0; at + 1 < fields.length; at += 2) {
      const name = (fields[at] as string).toLowerCase();
      const value = fields[at + 1] as string;
      addField(
        headers,
        name,
        /[\x80-\xff]/.test(value) ? decodeValue(name, Buffer.from(value, 'latin1')) : value,
      );
    }
    return headers;
  }
}

function addField(headers: ResponseHeaders, name: string, value: string): void {
  const earlier = Object.hasOwn(headers, name) ? headers[name] : undefined;
  if (Array.isArray(earlier)) earlier.push(value);
  else if (name === 'set-cookie') headers[name] = [value];
  else if (earlier === undefined) headers[name] = value;
  else if (name !== 'location') headers[name] = `${earlier}, ${value}`;
}

function decodeValue(name: string, bytes: Buffer): string {
  const text = bytes.toString();
  if (text.length === bytes.length ? !text.includes('\ufffd') : isUtf8(bytes)) return text.trimEnd();
  const latin1 = bytes.toString('latin1').trimEnd();
  // A server must get back the very bytes it pointed to, not their UTF-8 spelling.
  if (name !== 'location') return latin1;
  return latin1.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
}

/** The body's length, if the headers give one that holds. */
export function declaredLength(headers: ResponseHeaders): number | undefined {
  const written = headers['transfer-encoding'] === undefined ? headers['content-length'] : undefined;
  return /^\d+$/.test(String(written)) ? Number(written) : undefined;
}
