import { expect, test } from 'vitest';
import { HeaderParser } from '../../src/workers/http/response-headers.js';
import { range } from '../support/range.js';

test("far more headers than the parser's tables hold each come back as themselves", () => {
  const parser = new HeaderParser();
  const numbers = range(20_000, (n) => String((n * 7919) % 3000));
  const parsed = numbers.map((n) => parser.parse([`X-${n}`, `Value ${n} `].map((text) => Buffer.from(text))));
  expect(parsed).toEqual(numbers.map((n) => ({ [`x-${n}`]: `Value ${n}` })));
});
