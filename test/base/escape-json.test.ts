import fc from 'fast-check';
import { expect, test } from 'vitest';
import { escapeJson } from '../../src/base/escape-json.js';

const awkward = fc.constantFrom(...'"\\\n\t\0\x1f !#[]\x7fé€😀\u2028\u2029');
const plain = fc.stringMatching(/^[a-z ]{0,40}$/);
const anyCharacters = fc.string({ unit: 'binary', maxLength: 3 });
const texts = fc
  .array(fc.oneof(awkward, plain, anyCharacters), { maxLength: 60 })
  .map((parts) => parts.join(''));

test('any text, at any alignment, is escaped as JSON.stringify does it, and line separators too', () => {
  const property = fc.property(texts, fc.nat(7), (text, offset) => {
    const bytes = Buffer.from(' '.repeat(offset) + text).subarray(offset);
    const expected = JSON.stringify(text).replaceAll('\u2028', '\\u2028').replaceAll('\u2029', '\\u2029');
    expect(`"${escapeJson(bytes)}"`).toBe(expected);
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test('every ASCII character is right in every place of a word', () => {
  for (let code = 0; code < 128; code++) {
    for (let place = 0; place < 9; place++) {
      const text = `${'a'.repeat(place)}${String.fromCharCode(code)}`.padEnd(9, '!');
      expect(`"${escapeJson(Buffer.from(text))}"`).toBe(JSON.stringify(text));
    }
  }
});
