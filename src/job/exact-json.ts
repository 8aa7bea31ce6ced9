// JSON whose whole numbers are too large for JavaScript to hold exactly, as many ids are.

const STRING_OR_LONG_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|(?<![\d.eE+-])-?\d{16,}(?![\d.eE])/g;
/** Begins a string that stands for such a number. Unicode keeps this character for a program's own use. */
const MARK = '\uffff';
const MARKED = /^\uffff(-?\d{16,})$/;
const MARKED_IN_JSON = /(?<!\\)"\uffff(-?\d{16,})"/g;

/** As JSON.parse, but such a number becomes a string. */
export function parseExactJson(text: string): unknown {
  return JSON.parse(withQuotedNumbers(text, ''));
}

/** The same, but `bodyText` will write it as a number again. */
export function parseBody(text: string): unknown {
  return JSON.parse(withQuotedNumbers(text, MARK));
}

/** For a job or its options. What is in a `body` is read as by `parseBody`, and the rest as by `parseExactJson`. */
export function parseJobJson(text: string): unknown {
  const quoted = withQuotedNumbers(text, MARK);
  return quoted === text ? JSON.parse(text) : unmarked(JSON.parse(quoted), true);
}

export function bodyText(body: unknown): string {
  return JSON.stringify(body).replace(MARKED_IN_JSON, '$1');
}

function withQuotedNumbers(text: string, mark: string): string {
  const quote = (token: string): string =>
    token.startsWith('"') || Number.isSafeInteger(Number(token)) ? token : `"${mark}${token}"`;
  return /\d{16}/.test(text) ? text.replace(STRING_OR_LONG_NUMBER, quote) : text;
}

function unmarked(value: unknown, sparesBodies: boolean): unknown {
  if (typeof value === 'string') return value.replace(MARKED, '$1');
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map((item) => unmarked(item, sparesBodies));
  const inner = ([name, item]: [string, unknown]): [string, unknown] => [
    name,
    sparesBodies && name === 'body' && typeof item === 'object'
      ? item
      : unmarked(item, sparesBodies && name !== 'meta'),
  ];
  return Object.fromEntries(Object.entries(value).map(inner));
}
