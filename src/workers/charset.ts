import { isAscii, isUtf8 } from 'node:buffer';
import iconv from 'iconv-lite';
import { codeOf } from '../job/index.js';

const TEXT_TYPE =
  /^\s*(?:text\/|[^;]*[/+.-](?:json|jsonl|ndjson|xml|yaml|toml|javascript|ecmascript|graphql|sql|urlencoded)\s*(?:;|$))/i;
const MARKUP_TYPE = /^[^;]*(?:html|xml)/i;
const HEADER_LABEL = /;\s*charset\s*=\s*["']?([^\s;,"']+)/i;
const DOCUMENT_LABEL =
  /^\s*<\?xml[^>]*encoding\s*=\s*["']([\w.:-]+)|<meta[^>]*charset\s*=\s*["']?\s*([\w.:-]+)/i;
const DOCUMENT_HEAD_BYTES = 2048;
const ESCAPE = 0x1b;

/** The body as UTF-8 if it is text, and undefined if it is not. */
export function asUtf8Text(body: Buffer, contentType: string | undefined): Buffer | undefined {
  if (body.length === 0) return body;
  if (contentType ? !TEXT_TYPE.test(contentType) : body.includes(0) || !isUtf8(body)) return undefined;
  const encoding =
    encodingOfMark(body) ??
    encodingNamed(HEADER_LABEL.exec(contentType ?? '')?.[1]) ??
    (MARKUP_TYPE.test(contentType ?? '') && !readsAlikeInAny(body) ? encodingInDocument(body) : undefined);
  if ((encoding ?? 'utf-8') === 'utf-8' && isUtf8(body))
    return encodingOfMark(body) ? body.subarray(3) : body;
  // Node 20's TextDecoder reads windows-1252 as Latin-1, and so loses the euro sign and the quotes.
  const legacy = encoding === undefined || encoding === 'windows-1252';
  return Buffer.from(legacy ? iconv.decode(body, 'windows-1252') : new TextDecoder(encoding).decode(body));
}

/** Of the encodings that a document can declare, only ISO-2022-JP gives ASCII another meaning, after an escape. */
function readsAlikeInAny(body: Buffer): boolean {
  return isAscii(body) && !body.includes(ESCAPE);
}

function encodingOfMark(body: Buffer): string | undefined {
  if (body[0] === 0xef && body[1] === 0xbb && body[2] === 0xbf) return 'utf-8';
  if (body[0] === 0xff && body[1] === 0xfe) return 'utf-16le';
  return body[0] === 0xfe && body[1] === 0xff ? 'utf-16be' : undefined;
}

function encodingInDocument(body: Buffer): string | undefined {
  const head = body.toString('latin1', 0, DOCUMENT_HEAD_BYTES).replace(/<!--.*?-->/gs, '');
  const [, declared, meta] = DOCUMENT_LABEL.exec(head) ?? [];
  const encoding = encodingNamed(declared ?? meta);
  // A label that could be read as ASCII cannot be in UTF-16, whatever it says.
  return encoding?.startsWith('utf-16') ? 'utf-8' : encoding;
}

/** The standard name for a label, or undefined for one that nobody knows. */
function encodingNamed(label: string | undefined): string | undefined {
  if (label === undefined) return undefined;
  if (label === 'utf-8' || label === 'UTF-8') return 'utf-8';
  try {
    return new TextDecoder(label).encoding;
  } catch (error) {
    if (codeOf(error) === 'ERR_ENCODING_NOT_SUPPORTED') return undefined;
    throw error;
  }
}
