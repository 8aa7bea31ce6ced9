// Text that is not UTF-8 and names no charset is read as windows-1252. Other code pages spell their
// own letters with the same bytes, so the guess only stands where each letter fits a Western word.

import { unescape as percentDecode } from 'node:querystring';
import { invalidInput, type ListedJob } from '../job/index.js';

const VOWEL = '[aeiouyáéíóúýà]';
/** Each is also a letter of Czech, Polish, Turkish or Romanian, and is doubtful outside the company that it keeps in the West. */
const DOUBTFUL = [
  '[ìòûðþ\ufffd]',
  `ñ(?!${VOWEL})`,
  'ã(?![oe])|õ(?!e)',
  '(?<=[aeou]|^|[^a-z])è|è(?![bcdfglmnprstv]{1,2}e|s?(?![a-z]))',
  'ê(?![tmn]|ch|s?(?![a-z]))',
  `(?<=${VOWEL})[øæ]|[øæ](?=[aeiouáéíìù])|œ(?![ui])`,
  '(?<![oi])ù|(?<![ao])ï',
  '[a-z][³¹¿ÿ¼¾¯¥£ºª][a-z]|[a-z][³¹¿¾](?![a-z])|[³¹¼¾¯£ª][a-zà-ý]{2}',
  // Cyrillic and Greek words have no Latin letters at all.
  '[à-ÿ]{3}|(?<![a-z])[à-ÿ]{2}(?![a-z])',
];
const DOUBT = new RegExp(DOUBTFUL.join('|'));

const BEYOND_ASCII = /\P{ASCII}/gu;

export class CodePageGuess {
  /** The characters that have been read on the strength of the guess. */
  readonly #guessed = new Set<string>();

  get isMade(): boolean {
    return this.#guessed.size > 0;
  }

  note(text: string): void {
    for (const [character] of text.matchAll(BEYOND_ASCII)) this.#guessed.add(character);
  }

  /** Only what a job keeps is checked, so a column that is not used may be in any code page. */
  check({ spec, line }: ListedJob): void {
    const text = percentDecode(JSON.stringify(spec));
    // Any other was written as an escape, which no code page changes.
    const at = text
      .replace(BEYOND_ASCII, (character) =>
        this.#guessed.has(character) ? character : 'e'.repeat(character.length),
      )
      .toLowerCase()
      .search(DOUBT);
    if (at < 0) return;
    const word =
      (/[\p{L}\P{ASCII}]{0,20}$/u.exec(text.slice(0, at))?.[0] ?? '') +
      /^[\p{L}\P{ASCII}]{1,20}/u.exec(text.slice(at))?.[0];
    throw invalidInput(
      `The list is not UTF-8, and "${word}" may be misread. Save the file as UTF-8, or name its encoding with charset=NAME, such as windows-1252, windows-1250 or windows-1251.`,
      line,
    );
  }
}
