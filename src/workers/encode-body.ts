import { escapeJson } from '../job/escape-json.js';
import type { CompressedBody, EncodedBody } from '../job/outcome.js';
import { asUtf8Text } from './charset.js';

export function encodeBody(
  body: Buffer,
  compressed: CompressedBody | undefined,
  contentType: string | undefined,
  forceBase64: boolean,
): EncodedBody {
  const text = forceBase64 ? undefined : asUtf8Text(body, contentType);
  if (text)
    return { json: escapeJson(text), encoding: 'utf8', compressed: text === body ? compressed : undefined };
  return { json: Buffer.from(body.toString('base64'), 'latin1'), encoding: 'base64', compressed: undefined };
}
