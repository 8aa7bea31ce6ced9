import { isAscii, isUtf8 } from 'node:buffer';
import iconv from 'iconv-lite';
import { codeOf } from '../../job/index.js';

const TEXT_TYPE =
  /^\s*(?:text\/|[^;]*[/+.-](?:json|jsonl|ndjson|xml|yaml|toml|javascript|ecmascript|graphql|sql|urlencoded)\s*(?:;|$))/i;
const MARKUP_TYPE = /^[^;]*(?:html|xml)/i;
const HEADER_LABEL = /;\s*charset\s*=\s*["']?([^\s;,"']+)/i;
const DOCUMENT_LABEL =
  /^\s*<\?xml[^>]*encoding\s*=\s*["']([\w.:-]+)|<meta[^>]*charset\s*=\s*["']?\s*([\w.:-]+)/i;
const DOCUMENT_HEAD_BYTES = 2048;
const ESCAPE = 0x1b;
/** Where Node's TextDecoder departs from the WHATWG tables that browsers use, and iconv-lite has them. */
const ICONV_TABLES: Readonly<Record<string, iconv.Encoding>> = {
  big5: 'big5hkscs',
  'euc-kr': 'cp949',
  ibm866: 'cp866',
  'iso-8859-16': 'iso885916',
  'koi8-u': 'koi8ru',
  shift_jis: 'shiftjis',
  'windows-1252': 'windows1252',
  'windows-1255': 'windows1255',
};
const UNKNOWN_TO_NODE = /^(?:iso-8859-16|x-user-defined)$/i;

/** The body as UTF-8 if it is text, and undefined if it is not. */
export function asUtf8Text(body: Buffer, contentType: string | undefined): Buffer | undefined {
  if (body.length === 0) return body;
  // A .xml.gz is often labelled as what it holds.
  if (body[0] === 0x1f && body[1] === 0x8b) return undefined;
  if (contentType ? !TEXT_TYPE.test(contentType) : body.includes(0) || !isUtf8(body)) return undefined;
  const encoding =
    encodingOfMark(body) ??
    encodingNamed(HEADER_LABEL.exec(contentType ?? '')?.[1]) ??
    (MARKUP_TYPE.test(contentType ?? '') && !readsAlikeInAny(body) ? encodingInDocument(body) : undefined);
  if ((encoding ?? 'utf-8') === 'utf-8' && isUtf8(body))
    return encodingOfMark(body) ? body.subarray(3) : body;
  return Buffer.from(decode(body, encoding ?? 'windows-1252'));
}

function decode(body: Buffer, encoding: string): string {
  if (encoding === 'x-user-defined')
    return body
      .toString('latin1')
      .replace(/[\x80-\xff]/g, (byte) => String.fromCharCode(0xf700 + byte.charCodeAt(0)));
  const table = ICONV_TABLES[encoding];
  if (!table) return new TextDecoder(encoding === 'gbk' ? 'gb18030' : encoding).decode(body);
  const text = iconv.decode(body, table);
  if (!encoding.startsWith('windows-')) return text;
  // Browsers read the gaps in these code pages as the control characters of the same number.
  return text.replace(/\ufffd/g, (unknown, at: number) =>
    (body[at] as number) < 0xa0 ? body.toString('latin1', at, at + 1) : unknown,
  );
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
  if (encoding?.startsWith('utf-16')) return 'utf-8';
  return encoding === 'x-user-defined' ? 'windows-1252' : encoding;
}

/** The standard name for a label, or undefined for one that nobody knows. */
function encodingNamed(label: string | undefined): string | undefined {
  if (label === undefined) return undefined;
  if (label === 'utf-8' || label === 'UTF-8') return 'utf-8';
  if (UNKNOWN_TO_NODE.test(label)) return label.toLowerCase();
  try {
    return new TextDecoder(label).encoding;
  } catch (error) {
    if (codeOf(error) === 'ERR_ENCODING_NOT_SUPPORTED') return undefined;
    throw error;
  }
}
