import { escapeJson, fitsAsJson } from '../../base/index.js';
import { type CompressedBody, type EncodedBody, MiB } from '../../job/index.js';
import { asUtf8Text } from './charset.js';

/** A result must fit in a string, even as the hex in which PostgreSQL returns it. Any body does, as base64. */
const MAX_JSON_BYTES = 160 * MiB;

export function encodeBody(
  body: Buffer,
  compressed: CompressedBody | undefined,
  contentType: string | undefined,
  forceBase64: boolean,
): EncodedBody {
  const text = forceBase64 ? undefined : asUtf8Text(body, contentType);
  if (text && fitsAsJson(text, MAX_JSON_BYTES))
    return { json: escapeJson(text), encoding: 'utf8', compressed: text === body ? compressed : undefined };
  return { json: Buffer.from(body.toString('base64'), 'latin1'), encoding: 'base64', compressed: undefined };
}
