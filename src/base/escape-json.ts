// A body goes from UTF-8 to the bytes of a JSON string without ever being a JavaScript string,
// which would cost a decode, an escape and an encode.

const LINE_SEPARATORS = [Buffer.from('\u2028'), Buffer.from('\u2029')];
const WORD_BYTES = 4;

/** For each byte, what stands for it: one or two bytes in the low half, and how many above that. */
const SPELLINGS = Uint32Array.from({ length: 256 }, (_, byte) => {
  const spelling = byte < 0x80 ? JSON.stringify(String.fromCharCode(byte)).slice(1, -1) : '';
  // The few control characters with a longer escape have a length of 0 here.
  if (spelling.length > 2) return 0;
  return spelling.length === 2 ? (2 << 16) | (spelling.charCodeAt(1) << 8) | 0x5c : (1 << 16) | byte;
});

/** The bytes between the quotes. */
export function escapeJson(text: Buffer): Buffer {
  const hasSeparator = text.includes(0xe2) && LINE_SEPARATORS.some((separator) => text.includes(separator));
  const json = hasSeparator
    ? undefined
    : (escapeWithin(text, text.length >> 3) ?? escapeWithin(text, text.length));
  return json ?? Buffer.from(escapeLineSeparators(JSON.stringify(text.toString()))).subarray(1, -1);
}

/** Gives up if there are more than about `maxEscapes`, or if one of them is long. */
function escapeWithin(text: Buffer, maxEscapes: number): Buffer | undefined {
  const { length } = text;
  const json = Buffer.allocUnsafe(length + maxEscapes + 2 * WORD_BYTES);
  const source = new DataView(text.buffer, text.byteOffset, length);
  const target = new DataView(json.buffer, json.byteOffset, json.length);
  let from = 0;
  let to = 0;
  while (from < length) {
    for (; from + WORD_BYTES <= length; from += WORD_BYTES, to += WORD_BYTES) {
      const word = source.getInt32(from, true);
      const flags = flagEscapes(word);
      target.setInt32(to, word, true);
      if (flags === 0) continue;
      const plainBytes = (31 - Math.clz32(flags & -flags)) >> 3;
      from += plainBytes;
      to += plainBytes;
      break;
    }
    if (from === length) break;
    const spelling = SPELLINGS[source.getUint8(from++)] as number;
    target.setUint16(to, spelling, true);
    to += spelling >> 16;
    if (spelling === 0 || to - from > maxEscapes) return undefined;
  }
  return json.subarray(0, to);
}

/** Sets the top bit of the lowest byte that is a control character, a quote or a backslash. Taking 1 from a zero byte borrows. */
function flagEscapes(word: number): number {
  const controlOrQuote = ((word ^ 0x02020202) - 0x21212121) | 0;
  const backslash = ((word ^ 0x5c5c5c5c) - 0x01010101) | 0;
  return (controlOrQuote | backslash) & ~word & 0x80808080;
}

/** JSON allows U+2028 and U+2029 in a string, but some line readers split on them. */
export function escapeLineSeparators(json: string): string {
  if (!json.includes('\u2028') && !json.includes('\u2029')) return json;
  return json.replace(/[\u2028\u2029]/g, (separator) => `\\u${separator.charCodeAt(0).toString(16)}`);
}
