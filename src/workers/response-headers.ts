import { isAscii, isUtf8 } from 'node:buffer';
import type { ResponseHeaders } from '../job/types.js';

/** Lower-case names. Repeats are joined with commas, but for `set-cookie`, which is always a list. */
export function parseHeaders(raw: readonly Buffer[]): ResponseHeaders {
  const headers: ResponseHeaders = {};
  const texts = readAscii(raw);
  for (let at = 0; at + 1 < raw.length; at += 2) {
    const name = (texts?.[at] ?? String(raw[at])).toLowerCase();
    const value = texts?.[at + 1]?.trimEnd() ?? decodeValue(name, raw[at + 1] as Buffer);
    const earlier = Object.hasOwn(headers, name) ? headers[name] : undefined;
    if (Array.isArray(earlier)) earlier.push(value);
    else if (name === 'set-cookie') headers[name] = [value];
    else if (earlier === undefined) headers[name] = value;
    else if (name !== 'location') headers[name] = `${earlier}, ${value}`;
  }
  return headers;
}

/** Headers mostly come as ASCII in one read, and decoding that once costs less than a call for each piece. */
function readAscii(raw: readonly Buffer[]): string[] | undefined {
  const [first, last] = [raw[0], raw.at(-1)];
  if (!first || !last) return undefined;
  const { buffer, byteOffset: start } = first;
  const end = last.byteOffset + last.length;
  const isWithin = (piece: Buffer): boolean =>
    piece.buffer === buffer && piece.byteOffset >= start && piece.byteOffset + piece.length <= end;
  if (!raw.every(isWithin)) return undefined;
  const block = Buffer.from(buffer, start, end - start);
  if (!isAscii(block)) return undefined;
  const text = block.toString('latin1');
  return raw.map(({ byteOffset, length }) => text.slice(byteOffset - start, byteOffset - start + length));
}

function decodeValue(name: string, bytes: Buffer): string {
  const text = bytes.toString();
  if (text.length === bytes.length ? !text.includes('\ufffd') : isUtf8(bytes)) return text.trimEnd();
  const latin1 = bytes.toString('latin1').trimEnd();
  // A server must get back the very bytes it pointed to, not their UTF-8 spelling.
  if (name !== 'location') return latin1;
  return latin1.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
}
