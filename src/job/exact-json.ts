// JSON whose whole numbers are too large for JavaScript to hold exactly, as many ids are.

const QUOTE_OR_LONG_NUMBER = /"|(?<![\d.eE+-])-?\d{16,}(?![\d.eE])/g;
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

/** With each such number as a plain string. */
export function withoutMarks(value: unknown): unknown {
  return unmarked(value, false);
}

function withQuotedNumbers(text: string, mark: string): string {
  if (!/\d{16}/.test(text)) return text;
  const tokens = new RegExp(QUOTE_OR_LONG_NUMBER);
  let quoted = '';
  let copied = 0;
  for (let found = tokens.exec(text); found; found = tokens.exec(text)) {
    const [token] = found;
    if (token === '"') tokens.lastIndex = endOfString(text, tokens.lastIndex);
    else if (!Number.isSafeInteger(Number(token))) {
      quoted += `${text.slice(copied, found.index)}"${mark}${token}"`;
      copied = tokens.lastIndex;
    }
  }
  return quoted + text.slice(copied);
}

/** A pattern would run out of stack on a long string, and go over one that is never closed again and again. */
function endOfString(text: string, start: number): number {
  let at = start;
  while (at < text.length && text[at] !== '"') at += text[at] === '\\' ? 2 : 1;
  return at + 1;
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
