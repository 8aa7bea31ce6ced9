import { isAscii, isUtf8 } from 'node:buffer';
import iconv from 'iconv-lite';

const MAX_CHARACTER_BYTES = 4;
/** Bytes after a slash that spell nothing in a Western language, as UTF-8, GBK or Cyrillic would leave. */
const GARBLED_PATH = /(?:[\x80-\xff]{4}|[\xa1-\xff][\x80-\x9f\xa1-\xbf])(?<=\/[^\t\r\n ,;"|]{1,200})/;
const TAIL_LENGTH = 201;
const NO_BYTES = Buffer.alloc(0);

const MIXED = 'This line is not UTF-8, though the list began as UTF-8. Save the whole file as UTF-8.';
const UNKNOWN =
  'The list is not UTF-8, and this URL makes no sense as windows-1252. Save the file as UTF-8, or name its encoding with charset=NAME.';

export class EncodingError extends Error {
  /** Within the bytes that were being decoded. */
  readonly linesBefore: number;

  constructor(message: string, bytes: Buffer, isFaulty: (latin1Line: string) => boolean) {
    super(message);
    this.linesBefore = Math.max(
      0,
      bytes
        .toString('latin1')
        .split(/\r\n?|\n/)
        .findIndex(isFaulty),
    );
  }
}

/** Strict UTF-8, which turns into windows-1252 if the very first character beyond ASCII is not UTF-8. */
export class Utf8Decoder {
  isLegacy = false;
  #isSettled: boolean;
  #isAtStart = true;
  /** The end of what has been read, for a URL that two chunks share. */
  #tail = '';
  #rest: Buffer = NO_BYTES;

  constructor(isSettled: boolean) {
    this.#isSettled = isSettled;
  }

  write(chunk: Buffer): string {
    const bytes = this.#rest.length > 0 ? Buffer.concat([this.#rest, chunk]) : chunk;
    // The last character may be incomplete, so it waits for the next chunk.
    let end = bytes.length;
    while (end > 0 && bytes.length - end < MAX_CHARACTER_BYTES && (bytes[end - 1] as number) >= 0x80) {
      if ((bytes[--end] as number) >= 0xc0) break;
    }
    if ((bytes[end] ?? 0xc0) < 0xc0) end = bytes.length;
    this.#rest = end === bytes.length ? NO_BYTES : bytes.subarray(end);
    return this.#decode(end === bytes.length ? bytes : bytes.subarray(0, end));
  }

  end(): string {
    return this.#rest.length === 0 ? '' : this.#decode(this.#rest);
  }

  #decode(bytes: Buffer): string {
    if (!this.#isSettled && !isAscii(bytes)) {
      this.#isSettled = true;
      const first = bytes.findIndex((byte) => byte >= 0x80);
      const isCharacter = [2, 3, 4].some((length) => isUtf8(bytes.subarray(first, first + length)));
      this.isLegacy = !isCharacter;
    }
    const before = this.#tail;
    this.#tail = (before + bytes.toString('latin1', bytes.length - TAIL_LENGTH)).slice(-TAIL_LENGTH);
    if (this.isLegacy) return decodeLegacy(bytes, before);
    if (!isUtf8(bytes)) throw new EncodingError(MIXED, bytes, (line) => !isUtf8(Buffer.from(line, 'latin1')));
    const text = this.#isAtStart ? bytes.toString().replace(/^\ufeff/, '') : bytes.toString();
    this.#isAtStart &&= bytes.length === 0;
    return text;
  }
}

function decodeLegacy(bytes: Buffer, before: string): string {
  const isGarbled = (text: string): boolean => GARBLED_PATH.test(text);
  if (isGarbled(before + bytes.toString('latin1'))) throw new EncodingError(UNKNOWN, bytes, isGarbled);
  return iconv.decode(bytes, 'windows-1252');
}
