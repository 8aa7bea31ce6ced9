import { expect, test } from 'vitest';
import { parseAddress, showAddress, targetOf } from '../../src/job/address.js';

test.each([
  ['example.com/a', 'https://example.com/a'],
  ['example.com:8443', 'https://example.com:8443/'],
  ['intranet:8443/x', 'https://intranet:8443/x'],
  ['localhost', 'https://localhost/'],
  ['//example.com/a', 'https://example.com/a'],
  ['127.0.0.1:81?a=1', 'https://127.0.0.1:81/?a=1'],
  ['[::1]:81/a', 'https://[::1]:81/a'],
  ['  HTTP://Example.COM:80/A b ', 'http://example.com/A%20b'],
  ['bücher.example/café', 'https://xn--bcher-kva.example/caf%C3%A9'],
  ['example.com/?to=http://b.test', 'https://example.com/?to=http://b.test'],
])('%s is %s', (text, href) => expect(parseAddress(text)).toBe(href));

test.each([
  '',
  'url',
  'not a url',
  '42',
  '12.50',
  '12:30',
  '/path',
  'me@example.com',
  'mailto:me@example.com',
  'ftp://example.com/',
  'https://',
  'http://a b/',
  'http://a:99999/',
  `https://${'a.'.repeat(200)}test/`,
  `https://a.test/${'x'.repeat(16_384)}`,
])('case %# is unusable', (text) =>
  expect(parseAddress(text)).toMatchObject({ error: { code: 'invalid_url' } }),
);

test.each([
  ['https://me:secret@a.test/x@y', 'https://me:***@a.test/x@y'],
  ['https://secret@a.test/', 'https://***@a.test/'],
  ['https://a.test/@me', 'https://a.test/@me'],
  ['ftp://me:secret@a.test/', 'ftp://me:***@a.test/'],
  ['https://me:sec/ret@a.test/', 'https://me:***@a.test/'],
  ['me:secret@a.test/', 'me:***@a.test/'],
])('%s is shown as %s', (text, shown) => expect(showAddress(parseAddress(text))).toBe(shown));

test('a target leaves out the credentials and the fragment', () => {
  const target = { origin: 'http://a.test:81', host: 'a.test:81', path: '/p?q=/@', credentials: 'me:pw' };
  expect(targetOf('http://me:pw@a.test:81/p?q=/@#part')).toEqual(target);
});
