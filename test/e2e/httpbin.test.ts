// Against a server that we did not write.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { freePort } from '../../scripts/lib/listen.js';
import { Child } from '../../scripts/lib/processes.js';
import { range } from '../support/range.js';
import { yard } from '../support/yard.js';

const port = String(await freePort());
const base = `http://127.0.0.1:${port}`;
const httpbin = new Child(['/usr/bin/python3', '-m', 'httpbin.core', '--host', '127.0.0.1', '--port', port]);
beforeAll(() => httpbin.until('httpbin listens', () => httpbin.stderr.includes('Running on')));
afterAll(() => httpbin.stop('SIGKILL'));

const get = async (path, options) => (await yard()).fetch({ url: base + path, ...options });
const json = async (path, options) => JSON.parse((await get(path, options)).body);

test.each([
  ['/gzip', 'gzipped'],
  ['/deflate', 'deflated'],
  ['/brotli', 'brotli'],
])('%s is decoded', async (path, field) => expect((await json(path))[field]).toBe(true));

test('a method, headers and a JSON body arrive, from a client that names itself', async () => {
  const job = { method: 'PUT', headers: { 'X-Note': 'hi' }, body: { price: '5 €' } };
  expect(await json('/anything?q=é a', job)).toMatchObject({
    method: 'PUT',
    args: { q: 'é a' },
    json: job.body,
    headers: { 'X-Note': 'hi', 'User-Agent': expect.stringMatching(/^Fetchyard\//) },
  });
});

test('text is text, and bytes are the very bytes', async () => {
  for (const [path, bodyEncoding] of [
    ['/encoding/utf8', 'utf8'],
    ['/xml', 'utf8'],
    ['/stream/20', 'utf8'],
    ['/image/png', 'base64'],
    ['/stream-bytes/50000?seed=1&chunk_size=999', 'base64'],
  ]) {
    const result = await get(path);
    expect(result).toMatchObject({ ok: true, bodyEncoding });
    const body = Buffer.from(result.body, bodyEncoding);
    if (path === '/stream/20') expect(result.body.trim().split('\n')).toHaveLength(20);
    else expect(body.equals(Buffer.from(await (await fetch(base + path)).arrayBuffer()))).toBe(true);
  }
});

test.each([
  ['/status/204', {}, { ok: true, status: 204, bytes: 0 }],
  [
    '/status/418',
    {},
    { attempts: 1, body: expect.stringContaining('teapot'), error: { code: 'http_status' } },
  ],
  ['/status/503', { retries: 1 }, { status: 503, attempts: 2 }],
  ['/status/503', { method: 'POST' }, { status: 503, attempts: 1 }],
  ['/gzip', { method: 'HEAD' }, { ok: true, body: '' }],
  ['/etag/a', { headers: { 'if-none-match': 'a' } }, { ok: true, status: 304 }],
  ['/range/26', { headers: { range: 'bytes=1-3' }, response: 'base64' }, { status: 206, body: btoa('bcd') }],
  ['/bytes/2000', { maxBodyBytes: 1999 }, { error: { code: 'body_too_large' } }],
  ['/delay/5', { timeoutMs: 200, retries: 0 }, { error: { code: 'timeout' } }],
  ['/drip?duration=5&numbytes=50&delay=0', { timeoutMs: 300, retries: 0 }, { error: { code: 'timeout' } }],
  ['/redirect/10', {}, { ok: true, attempts: 1, finalUrl: expect.stringMatching(/\/get$/) }],
  ['/absolute-redirect/11', {}, { error: { code: 'too_many_redirects' } }],
  ['/redirect/1', { maxRedirects: 0 }, { status: 302, headers: { location: '/get' } }],
  ['/redirect-to?url=file:///x', {}, { error: { code: 'invalid_url' } }],
  ['/response-headers?set-cookie=a%3D1&set-cookie=b%3D2', {}, { headers: { 'set-cookie': ['a=1', 'b=2'] } }],
])('%s with %j', async (path, options, expected) => expect(await get(path, options)).toMatchObject(expected));

test.each([
  [301, 'GET', ''],
  [302, 'GET', ''],
  [303, 'GET', ''],
  [307, 'POST', 'hello'],
  [308, 'POST', 'hello'],
])('a POST that meets a %i goes on as a %s', async (status, method, data) => {
  const answer = await json(`/redirect-to?url=/anything&status_code=${status}`, {
    method: 'POST',
    body: 'hello',
  });
  expect(answer).toMatchObject({ method, data });
});

test('cookies last for one job', async () => {
  const service = await yard();
  const cookiesAt = async (path) => JSON.parse((await service.fetch(base + path)).body).cookies;
  expect([await cookiesAt('/cookies/set?a=1'), await cookiesAt('/cookies')]).toEqual([{ a: '1' }, {}]);
});

test('credentials in a URL are sent, and not shown', async () => {
  const result = await (await yard()).fetch(`${base.replace('//', '//me:p%40ss@')}/basic-auth/me/p@ss`);
  expect([result.status, result.url.includes('p%40ss')]).toEqual([200, false]);
});

test('the quick candidate wins a race, and each job of a batch gets its own answer', async () => {
  const jobs = range(100, (n) => `${base}/get?n=${n}`);
  const [race, ...rest] = await (await yard()).run([{ urls: [`${base}/delay/5`, `${base}/get`] }, ...jobs]);
  expect(race.race.map(({ outcome }) => outcome)).toEqual(['aborted', 'won']);
  expect(rest.map(({ body }) => Number(JSON.parse(body).args.n))).toEqual(range(100));
});
