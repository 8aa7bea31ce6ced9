// A body goes from bytes to the bytes of a JSON string without ever being a JavaScript string,
// which would cost a decode, an escape and an encode.
import { type EncodedBody, escapeLineSeparators } from '../job/outcome.js';
import { asUtf8Text } from './charset.js';

const BACKSLASH = 0x5c;
const LINE_SEPARATORS = [Buffer.from('\u2028'), Buffer.from('\u2029')];

/** For each byte: the letter of its two-byte escape, RARE if it needs a longer one, 0 if it needs none. */
const RARE = 1;
const ESCAPES = Uint8Array.from({ length: 256 }, (_, byte) => {
  const escaped = byte < 0x80 ? JSON.stringify(String.fromCharCode(byte)).slice(1, -1) : '';
  return escaped.length > 2 ? RARE : escaped.length === 2 ? escaped.charCodeAt(1) : 0;
});

export function encodeBody(body: Buffer, contentType: string | undefined, forceBase64: boolean): EncodedBody {
  const text = forceBase64 ? undefined : asUtf8Text(body, contentType);
  if (text) return { json: escapeJson(text), encoding: 'utf8' };
  return { json: Buffer.from(body.toString('base64'), 'latin1'), encoding: 'base64' };
}

export function escapeJson(text: Buffer): Buffer {
  const { length } = text;
  let escapes = 0;
  let rare = LINE_SEPARATORS.some((separator) => text.includes(separator));
  for (let at = 0; at < length; at++) {
    const letter = ESCAPES[text[at] as number];
    if (letter !== 0) {
      escapes++;
      if (letter === RARE) rare = true;
    }
  }
  if (rare) return Buffer.from(escapeLineSeparators(JSON.stringify(text.toString()))).subarray(1, -1);
  if (escapes === 0) return text;
  const json = Buffer.allocUnsafe(length + escapes);
  for (let from = 0, to = 0; from < length; from++) {
    const byte = text[from] as number;
    const letter = ESCAPES[byte] as number;
    if (letter === 0) json[to++] = byte;
    else {
      json[to++] = BACKSLASH;
      json[to++] = letter;
    }
  }
  return json;
}
