import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fileNameOf, isPortablePath } from '../../src/job/file-name.js';
import { jobOf, settingsOf, specOf } from '../../src/job/job.js';

const nameOf = (url, type) => fileNameOf(jobOf(specOf({ url }), settingsOf({})), type);

test.each([
  ['https://a.test/v1.2/x.tar.gz', undefined, 'a.test/v1.2/x.tar.gz'],
  ['http://a.test/x.png', 'text/html', 'a.test_80/x.png'],
  ['https://a.test/', 'text/html; charset=utf-8', 'a.test/index~.html'],
  ['https://a.test/x.png?w=2', undefined, 'a.test/x~.png'],
  ['https://a.test/Caf%C3%A9%20au%20lait.JPG', undefined, 'a.test/Café_au_lait~.JPG'],
  ['https://a.test/..%2F..%2Fetc/con', 'who/knows', 'a.test/_._.._etc/_con~.bin'],
])('%s is saved by its own name', (url, type, expected) => {
  expect(nameOf(url, type).replace(/~[\da-z]+/, '~')).toBe(expected);
});

test('names are portable, and no two URLs want one name, or a file where another has a folder', () => {
  const part = fc.constantFrom(
    'a',
    'A',
    'a.b',
    'a.b_',
    'A.B',
    'a.',
    '',
    '%61',
    '%2e%2e%2f',
    '%5c',
    'aux',
    'é',
    'e%CC%81',
    '%ff',
    '%00',
    ' ',
    'index',
    'index.html',
    '界'.repeat(90),
    'x'.repeat(300),
  );
  const url = fc.tuple(
    fc.constantFrom(
      'https://a.test',
      'http://a.test',
      'https://a.test:81',
      'https://a.test_81',
      'https://[::1]',
      'https://con',
    ),
    fc.array(part, { maxLength: 3 }),
    fc.constantFrom('', '?a', '?A'),
  );
  const urls = new Set(
    fc
      .sample(url, { seed: 1, numRuns: 8000 })
      .map(([origin, parts, query]) => new URL(`${origin}/${parts.join('/')}${query}`).href),
  );
  const names = [...urls].map((each) => nameOf(each, 'text/html').normalize().toLowerCase());
  const folders = new Set(
    names.flatMap((name) => [...name.matchAll(/\//g)].map(({ index }) => name.slice(0, index))),
  );
  expect([new Set(names).size, names.filter((name) => !isPortablePath(name) || folders.has(name))]).toEqual([
    urls.size,
    [],
  ]);
});
