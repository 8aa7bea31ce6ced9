// JSON whose whole numbers are too large for JavaScript to hold exactly, as many ids are.
import { randomUUID } from 'node:crypto';

const STRING_OR_LONG_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|(?<![\d.eE+-])-?\d{16,}(?![\d.eE])/g;

export function mayLoseDigits(text: string): boolean {
  return /\d{16}/.test(text);
}

/** As JSON.parse, but such a number becomes a string, behind `mark`. */
export function parseExactJson(text: string, mark = ''): unknown {
  const quote = (token: string): string =>
    token.startsWith('"') || Number.isSafeInteger(Number(token)) ? token : `"${mark}${token}"`;
  return JSON.parse(mayLoseDigits(text) ? text.replace(STRING_OR_LONG_NUMBER, quote) : text);
}

/** Parses, changes and writes again. Such a number stays a number, with every digit. */
export function rewriteJson(text: string, change: (value: unknown) => unknown): string {
  const mark = randomUUID();
  return JSON.stringify(change(parseExactJson(text, mark))).replace(
    new RegExp(`"${mark}(-?\\d+)"`, 'g'),
    '$1',
  );
}
