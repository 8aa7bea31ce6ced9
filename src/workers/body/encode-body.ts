import { setImmediate as nextTurn } from 'node:timers/promises';
import { escapeJson } from '../../base/index.js';
import { type CompressedBody, type EncodedBody, KiB, MiB } from '../../job/index.js';
import { asUtf8Text } from './charset.js';

/** A result must fit in a string with room to spare, or a client could not parse it. Any body does, as base64. */
const MAX_JSON_BYTES = 160 * MiB;
/** A larger body is encoded a slice at a time, so that it stalls nothing. Slices of 3n bytes join without padding. */
const SLICE_BYTES = 3 * 256 * KiB;

export function encodeBody(
  body: Buffer,
  compressed: CompressedBody | undefined,
  contentType: string | undefined,
  forceBase64: boolean,
): EncodedBody | Promise<EncodedBody> {
  const text = forceBase64 ? undefined : asUtf8Text(body, contentType);
  if (body.length > SLICE_BYTES) return encodeInSlices(body, text);
  if (text)
    return { json: escapeJson(text), encoding: 'utf8', compressed: text === body ? compressed : undefined };
  return { json: Buffer.from(body.toString('base64'), 'latin1'), encoding: 'base64', compressed: undefined };
}

async function encodeInSlices(body: Buffer, text: Buffer | undefined): Promise<EncodedBody> {
  const escaped = text && (await escapeInSlices(text));
  if (escaped) return { json: escaped, encoding: 'utf8', compressed: undefined };
  const json = Buffer.allocUnsafe(4 * Math.ceil(body.length / 3));
  for (let at = 0; at < body.length; at += SLICE_BYTES, await nextTurn())
    json.write(body.toString('base64', at, at + SLICE_BYTES), (at / 3) * 4, 'latin1');
  return { json, encoding: 'base64', compressed: undefined };
}

/** None if it would be too long. */
async function escapeInSlices(text: Buffer): Promise<Buffer | undefined> {
  let json = Buffer.allocUnsafe(Math.min(MAX_JSON_BYTES, Math.ceil(1.5 * text.length)));
  let length = 0;
  for (let at = 0, end = 0; at < text.length; at = end, await nextTurn()) {
    // A slice ends between characters.
    for (end = at + SLICE_BYTES; ((text[end] ?? 0) & 0xc0) === 0x80; ) end++;
    const slice = escapeJson(text.subarray(at, end));
    const needed = length + slice.length;
    if (needed > MAX_JSON_BYTES) return undefined;
    if (needed > json.length)
      json = Buffer.concat([json.subarray(0, length)], Math.min(MAX_JSON_BYTES, 2 * needed));
    length += slice.copy(json, length);
  }
  return json.subarray(0, length);
}
