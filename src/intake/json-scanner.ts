// Cuts a stream of JSON into its jobs without parsing it, so that limits are met before memory is
// spent and every fault has a line. Each piece is then checked in full by JSON.parse.
import { invalidInput, MAX_JOB_BYTES, MAX_JSON_DEPTH, Refusal } from '../job/index.js';

export interface Piece {
  text: string;
  line: number;
  /** The member of the envelope that this is the value of. None for a job. */
  member: string | undefined;
}

/** `values` is NDJSON, or any other run of JSON values. */
export type Layout = 'values' | 'array' | 'envelope';

type Expectation =
  'open' | 'item' | 'firstItem' | 'afterItem' | 'key' | 'colon' | 'member' | 'afterMember' | 'end';

const EXPECTED: Record<Expectation, string> = {
  open: 'a JSON document',
  item: 'a job',
  firstItem: 'a job or "]"',
  afterItem: '"," or "]"',
  key: 'a field name in double quotes',
  colon: '":"',
  member: 'a value',
  afterMember: '"," or "}"',
  end: 'nothing more',
};

/** What is expected after each mark that may come. */
const PUNCTUATION: Partial<Record<Expectation, Record<string, Expectation>>> = {
  open: { '[': 'firstItem', '{': 'key' },
  firstItem: { ']': 'end' },
  afterItem: { ']': 'end', ',': 'item' },
  colon: { ':': 'member' },
  afterMember: { ',': 'key', '}': 'end' },
};

const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const NEWLINE = 0x0a;
const ENDS_WORD = /[\s,\]}]/;

export class JsonScanner {
  readonly #layout: Layout;
  #expecting: Expectation;
  #line: number;
  #member: string | undefined;
  #inComment = false;
  /** The value being read: what earlier chunks held of it, and where it began. */
  #value: { text: string; line: number } | undefined;
  #depth = 0;
  #inString = false;
  #escaped = false;

  constructor(layout: Layout, firstLine: number) {
    this.#line = firstLine;
    this.#layout = layout;
    this.#expecting = layout === 'values' ? 'item' : 'open';
  }

  write(text: string): Piece[] {
    const pieces: Piece[] = [];
    for (let at = 0; at < text.length; ) {
      if (!this.#value && !this.#startsValue(text[at] as string)) {
        at++;
        continue;
      }
      const value = this.#value as { text: string; line: number };
      const end = this.#endOfValue(text, at);
      value.text += text.slice(at, end);
      if (value.text.length > MAX_JOB_BYTES) throw jobTooLarge(value.line);
      if (end === undefined) break;
      this.#finishValue(pieces);
      at = end;
    }
    return pieces;
  }

  end(): Piece[] {
    const pieces = this.write('\n');
    if (this.#value) {
      throw invalidInput(
        'The JSON that starts here is not closed. The body may have been cut short.',
        this.#value.line,
      );
    }
    if (this.#layout !== 'values' && this.#expecting !== 'end') {
      throw invalidInput(`The JSON ends where ${EXPECTED[this.#expecting]} was expected.`, this.#line - 1);
    }
    return pieces;
  }

  /** Deals with one character between values. */
  #startsValue(character: string): boolean {
    if (character === '\n') {
      this.#line++;
      this.#inComment = false;
    }
    this.#inComment ||= character === '#' && this.#layout === 'values';
    if (this.#inComment || character.trim() === '') return false;
    const next = this.#afterPunctuation(character);
    if (next) {
      this.#expecting = next;
      return false;
    }
    const expecting = this.#expecting;
    const takesValue =
      expecting === 'key' ? character === '"' : /^(?:item|firstItem|member)$/.test(expecting);
    if (!takesValue || ',:]}'.includes(character)) {
      throw invalidInput(
        `Broken JSON: expected ${EXPECTED[expecting]}, not ${JSON.stringify(character)}.`,
        this.#line,
      );
    }
    this.#value = { text: '', line: this.#line };
    return true;
  }

  #afterPunctuation(character: string): Expectation | undefined {
    if (this.#expecting === 'member')
      return character === '[' && this.#member === 'jobs' ? 'firstItem' : undefined;
    const next = PUNCTUATION[this.#expecting]?.[character];
    return next === 'end' && character === ']' && this.#layout === 'envelope' ? 'afterMember' : next;
  }

  /** Where the current value ends, or undefined if it goes on past this chunk. */
  #endOfValue(text: string, from: number): number | undefined {
    for (let at = from; at < text.length; at++) {
      const code = text.charCodeAt(at);
      if (this.#inString) {
        if (code === NEWLINE)
          throw invalidInput('Broken JSON: a string is not closed on its line.', this.#line);
        if (this.#escaped) this.#escaped = false;
        else if (code === BACKSLASH) this.#escaped = true;
        else if (code === QUOTE) {
          this.#inString = false;
          if (this.#depth === 0) return at + 1;
        }
      } else if (code === QUOTE) this.#inString = true;
      else if (code === 0x7b || code === 0x5b) {
        if (++this.#depth > MAX_JSON_DEPTH) throw nestedTooDeep(this.#line);
      } else if (this.#depth === 0) {
        if (ENDS_WORD.test(text[at] as string)) return at;
      } else if (code === 0x7d || code === 0x5d) {
        if (--this.#depth === 0) return at + 1;
      } else if (code === NEWLINE) this.#line++;
    }
    return undefined;
  }

  #finishValue(pieces: Piece[]): void {
    const { text, line } = this.#value as { text: string; line: number };
    this.#value = undefined;
    if (this.#expecting === 'key') {
      this.#member = text.slice(1, -1);
      this.#expecting = 'colon';
    } else if (this.#expecting === 'member') {
      pieces.push({ text, line, member: this.#member });
      this.#expecting = 'afterMember';
    } else {
      pieces.push({ text, line, member: undefined });
      this.#expecting = this.#layout === 'values' ? 'item' : 'afterItem';
    }
  }
}

export function jobTooLarge(line: number): Refusal {
  return new Refusal(
    'too_large',
    `Line ${line}: A job is at most 1 MiB. Check for a missing bracket, quote or line break.`,
  );
}

function nestedTooDeep(line: number): Refusal {
  return invalidInput(`JSON may be nested at most ${MAX_JSON_DEPTH} deep.`, line);
}
