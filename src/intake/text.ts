// From bytes to text whose lines all end in LF. The encoding is the one that a byte-order mark or
// a label names. Without either, it is UTF-8 if the first text beyond ASCII is, else windows-1252.
import iconv from 'iconv-lite';
import { codeOf, invalidInput, Refusal } from '../job/index.js';
import { startOf } from './bytes.js';
import { type Chunks, type Peeked, through } from './chunks.js';
import { EncodingError, Utf8Decoder } from './utf8-decoder.js';

const MAX_LINES = 50_000_000;
const LABEL_BYTES = 256;
const XML_LABEL = /^<\?xml[^>]*encoding\s*=\s*["']([\w.:-]+)/;

interface Decoder {
  isLegacy?: boolean;
  write(bytes: Buffer): string;
  end(): string | undefined;
}

export function listText(
  { head, all }: Peeked<Buffer>,
  label: string | undefined,
  onGuess?: (text: string) => void,
): Chunks<string> {
  const decoder = decoderFor(startOf(head, LABEL_BYTES, 'latin1'), label);
  let endedInCr = false;
  let line = 1;
  const normalise = (decode: () => string | undefined): string => {
    const decoded = decodeOrExplain(decode, line);
    if (decoded === '') return '';
    if (decoded.includes('\0'))
      throw invalidInput('This is binary data, not a list. Send text, CSV or JSON.');
    const text = (endedInCr && decoded.startsWith('\n') ? decoded.slice(1) : decoded).replace(/\r\n?/g, '\n');
    endedInCr = decoded.endsWith('\r');
    line += countLines(text);
    if (line > MAX_LINES)
      throw new Refusal(
        'too_large',
        'A list has at most 50 million lines. Split it, or remove its blank lines.',
      );
    if (decoder.isLegacy) onGuess?.(text);
    return text;
  };
  return through(all, {
    write: (chunk) => normalise(() => decoder.write(chunk)),
    end: () => normalise(() => decoder.end()),
  });
}

export function countLines(text: string): number {
  let lines = 0;
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) lines++;
  return lines;
}

function decodeOrExplain(decode: () => string | undefined, line: number): string {
  try {
    return decode() ?? '';
  } catch (error) {
    if (!(error instanceof EncodingError)) throw error;
    throw invalidInput(error.message, line + error.linesBefore);
  }
}

function decoderFor(head: string, label: string | undefined): Decoder {
  if (head.startsWith('\xef\xbb\xbf')) return new Utf8Decoder(true);
  if (/^(?:\xff\xfe|[^\0]\0.\0)/s.test(head)) return iconv.getDecoder('utf16le');
  if (/^(?:\xfe\xff|\0[^\0]\0)/.test(head)) return iconv.getDecoder('utf16be');
  const named = label ?? XML_LABEL.exec(head)?.[1];
  const encoding = named === undefined ? 'utf-8' : standardName(named);
  // Clients claim UTF-8 without looking, so that label is checked like no label at all.
  return encoding.startsWith('utf-') ? new Utf8Decoder(false) : iconv.getDecoder(encoding as iconv.Encoding);
}

function standardName(label: string): string {
  try {
    const { encoding } = new TextDecoder(label);
    if (iconv.encodingExists(encoding)) return encoding;
  } catch (error) {
    if (codeOf(error) !== 'ERR_ENCODING_NOT_SUPPORTED') throw error;
  }
  throw new Refusal('unsupported_encoding', `The charset "${label}" is not known. Send the list as UTF-8.`);
}
