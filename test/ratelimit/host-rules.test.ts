import { expect, test } from 'vitest';
import { parseConfig } from '../../src/config/load-config.js';
import { patternsOfHost } from '../../src/job/host-pattern.js';
import { RuleBook } from '../../src/ratelimit/rule-book.js';

const hosts = {
  'API.example.com': { rate: 0.5 },
  'api.example.com:8443': { rate: 40 },
  'www.example.com:443': { concurrency: 2 },
  '*.example.com': { rate: 7, burst: 3 },
  '*.eu.example.com': { rate: 0 },
  'bücher.example': { rate: 2 },
};
const rules = new RuleBook(parseConfig({ limits: { hosts } }).limits);

test.each([
  ['https://other.test', 10, 10, 8],
  ['https://example.com', 10, 10, 8],
  ['https://notexample.com', 10, 10, 8],
  ['https://api.example.com', 0.5, 1, 8],
  ['https://api.example.com.', 0.5, 1, 8],
  ['http://api.example.com:81', 0.5, 1, 8],
  ['https://api.example.com:8443', 40, 40, 8],
  ['https://www.example.com', 10, 10, 2],
  ['http://www.example.com', 10, 10, 2],
  ['http://www.example.com:81', 7, 3, 8],
  ['https://a.b.eu.example.com', 0, 1, 8],
  ['https://xn--bcher-kva.example', 2, 2, 8],
])('%s gets rate %d, burst %d, concurrency %d', (origin, rate, burst, concurrency) => {
  expect(rules.forHost(patternsOfHost(origin))).toMatchObject({ rate, burst, concurrency });
});
