import { isUtf8 } from 'node:buffer';
import type { ResponseHeaders } from '../job/types.js';

/** Lower-case names. Repeats are joined with commas, but for `set-cookie`, which is always a list. */
export function parseHeaders(raw: readonly Buffer[]): ResponseHeaders {
  const headers: ResponseHeaders = {};
  for (let at = 0; at + 1 < raw.length; at += 2) {
    const name = (raw[at] as Buffer).toString().toLowerCase();
    const value = decodeValue(name, raw[at + 1] as Buffer);
    const earlier = Object.hasOwn(headers, name) ? headers[name] : undefined;
    if (Array.isArray(earlier)) earlier.push(value);
    else if (name === 'set-cookie') headers[name] = [value];
    else if (earlier === undefined) headers[name] = value;
    else if (name !== 'location') headers[name] = `${earlier}, ${value}`;
  }
  return headers;
}

function decodeValue(name: string, bytes: Buffer): string {
  const text = bytes.toString();
  if (text.length === bytes.length ? !text.includes('\ufffd') : isUtf8(bytes)) return text.trimEnd();
  const latin1 = bytes.toString('latin1').trimEnd();
  // A server must get back the very bytes it pointed to, not their UTF-8 spelling.
  if (name !== 'location') return latin1;
  return latin1.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
}
