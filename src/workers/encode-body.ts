import { escapeJson } from '../job/escape-json.js';
import { MiB } from '../job/limits.js';
import type { CompressedBody, EncodedBody } from '../job/outcome.js';
import { asUtf8Text } from './charset.js';

/** A result must fit in a string, even as the hex in which PostgreSQL returns it. Any body does, as base64. */
const MAX_JSON_BYTES = 160 * MiB;
const LONGEST_ESCAPE = 6;
/** For each ASCII character, the bytes that it takes in a JSON string. */
const ESCAPED_BYTES = Uint8Array.from(
  { length: 128 },
  (_, byte) => JSON.stringify(String.fromCharCode(byte)).length - 2,
);

export function encodeBody(
  body: Buffer,
  compressed: CompressedBody | undefined,
  contentType: string | undefined,
  forceBase64: boolean,
): EncodedBody {
  const text = forceBase64 ? undefined : asUtf8Text(body, contentType);
  if (text && fitsAsJson(text))
    return { json: escapeJson(text), encoding: 'utf8', compressed: text === body ? compressed : undefined };
  return { json: Buffer.from(body.toString('base64'), 'latin1'), encoding: 'base64', compressed: undefined };
}

function fitsAsJson(text: Buffer): boolean {
  if (text.length * LONGEST_ESCAPE <= MAX_JSON_BYTES) return true;
  let bytes = 0;
  for (let at = 0; at < text.length; at++) {
    const byte = text[at] as number;
    if (byte < 0x80) bytes += ESCAPED_BYTES[byte] as number;
    // The three bytes of U+2028 and U+2029 become six.
    else bytes += byte === 0xe2 && text[at + 1] === 0x80 && (text[at + 2] as number) >> 1 === 0x54 ? 4 : 1;
  }
  return bytes <= MAX_JSON_BYTES;
}
