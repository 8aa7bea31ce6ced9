import { escapeJson, fitsAsJson } from '../../base/index.js';
import { type CompressedBody, type EncodedBody, MiB } from '../../job/index.js';
import { asUtf8Text } from './charset.js';

/** A result must fit in a string with room to spare, or a client could not parse it. Any body does, as base64. */
const MAX_JSON_BYTES = 160 * MiB;

/** A multiple of 3, so that the slices join without padding. */
const BASE64_SLICE_BYTES = 3 * 32_768;

export function encodeBody(
  body: Buffer,
  compressed: CompressedBody | undefined,
  contentType: string | undefined,
  forceBase64: boolean,
): EncodedBody {
  const text = forceBase64 ? undefined : asUtf8Text(body, contentType);
  if (text && fitsAsJson(text, MAX_JSON_BYTES))
    return { json: escapeJson(text), encoding: 'utf8', compressed: text === body ? compressed : undefined };
  return { json: toBase64(body), encoding: 'base64', compressed: undefined };
}

/** In slices, since a string of the whole would be one more copy of it. */
function toBase64(body: Buffer): Buffer {
  const json = Buffer.allocUnsafe(4 * Math.ceil(body.length / 3));
  for (let at = 0; at < body.length; at += BASE64_SLICE_BYTES)
    json.write(body.toString('base64', at, at + BASE64_SLICE_BYTES), (at / 3) * 4, 'latin1');
  return json;
}
