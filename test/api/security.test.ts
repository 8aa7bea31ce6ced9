import { once } from 'node:events';
import { readdirSync, statSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { checkExposure, parseConfig } from '../../src/config/load-config.js';
import { closedPortUrl, hangingOrigin, origin } from '../support/origins.js';
import { apiOf, newStore, until, yard } from '../support/yard.js';

/** Sends exactly these bytes, and returns all that comes back until the server closes. */
async function rawCall({ url }, text) {
  const socket = connect(new URL(url).port, '127.0.0.1');
  let answer = '';
  socket.on('data', (chunk) => {
    answer += chunk;
  });
  socket.write(text);
  await once(socket, 'close');
  return answer;
}

test('with a key, only the health checks and the page are open', async () => {
  const service = await yard({ server: { apiKeys: ['first', 'second'] } });
  const { paths } = await service.get('/openapi.json');
  const open = [];
  for (const [path, methods] of Object.entries({ ...paths, '/': { get: {} }, '/unknown': { get: {} } })) {
    for (const method of Object.keys(methods)) {
      for (const key of [undefined, 'firs']) {
        if ((await apiOf(service.url, key).call(path, { method: method.toUpperCase() })).status !== 401)
          open.push(path);
      }
    }
  }
  expect([...new Set(open)]).toEqual(['/healthz', '/readyz', '/']);
  expect((await apiOf(service.url, 'second').call('/v1/pools')).status).toBe(200);
});

test('listening beyond loopback needs a key, or the flag', () => {
  const check = (server) => () => checkExposure(parseConfig({ server }).server);
  for (const listen of ['0.0.0.0', '::', '127.example.com'])
    expect(check({ listen })).toThrow(/FETCHYARD_API_KEY.*--allow-unauthenticated/);
  for (const server of [
    { listen: '::1' },
    { listen: '::', apiKeys: ['k'] },
    { listen: '::', allowUnauthenticated: true },
  ]) {
    expect(check(server)).not.toThrow();
  }
});

test.each([
  ['Host: localhost:1', 200],
  ['Host: [::1]:1\r\nOrigin: http://[::1]:1\r\nSec-Fetch-Site: same-origin', 200],
  ['Host: yard.test', 200],
  ['Host: rebound.test', 403],
  ['Host: localhost.rebound.test', 403],
  ['Host: localhost:1\r\nOrigin: http://localhost:2', 403],
  ['Host: localhost:1\r\nOrigin: null', 403],
  ['Host: localhost:1\r\nSec-Fetch-Site: cross-site', 403],
])('without a key, %j gets %i', async (headers, status) => {
  const service = await yard({ server: { allowedHosts: ['yard.test'] } });
  expect(
    await rawCall(service, `GET /v1/pools HTTP/1.1\r\n${headers}\r\nConnection: close\r\n\r\n`),
  ).toContain(`HTTP/1.1 ${status}`);
});

test.each([
  { headers: { a: 'b\r\nInjected: secret' } },
  { headers: { a: 'b\u010aInjected: secret' } },
  { headers: { 'a: b\r\nc': 'd' } },
  { headers: { 'Transfer-Encoding': 'chunked' } },
  { headers: { 'Content-Length': '0' } },
  { headers: { Host: 'other.test' } },
  { method: 'GET / HTTP/1.1\r\n\r\nGET' },
  { method: 'connect' },
])('%j cannot split or smuggle a request', async (options) => {
  const site = await origin();
  const { status, detail } = await (await yard()).problem('/v1/fetch', {
    body: { url: site.url, ...options },
  });
  expect([status, site.requests, detail.includes('secret')]).toEqual([400, [], false]);
});

test('secrets appear in no log, result, metric or listing, and the store is private', async () => {
  const [site, closed, store] = [await origin(), await closedPortUrl(), await newStore()];
  const withPassword = (url) => url.replace('//', '//me:s3cret@');
  const service = await yard({ store, pools: { far: { workers: [{ proxy: withPassword(closed) }] } } });
  const jobs = [site.url, closed, 'ftp://a.test', 'http://a b'].map(withPassword);
  const defaults = { headers: { 'x-key': 's3cret' }, retries: 0 };
  const { id } = await service.submit({
    jobs: [...jobs, { urls: jobs.slice(1) }, { url: site.url, pool: 'far' }],
    defaults,
    callbackUrl: withPassword(closed),
  });
  await service.untilStatus(id, (batch) => batch.callback.attempts > 0);
  const paths = [
    `/v1/batches/${id}/results`,
    `/v1/batches/${id}/results?format=csv`,
    '/v1/batches',
    '/v1/pools',
    '/v1/hosts',
    '/metrics',
  ];
  const responses = [
    ...paths.map((path) => service.call(path)),
    service.call('/v1/fetch', { body: '{"headers":{"x":s3cret}}' }),
  ];
  const shown =
    (await Promise.all(responses.map(async (response) => (await response).text()))).join() + service.logs;
  expect(site.requests[0].headers['x-key']).toBe('s3cret');
  expect([shown.includes('me:***@'), shown.includes('s3cret')]).toEqual([true, false]);
  for (const name of ['.', ...readdirSync(store.data)])
    expect(statSync(join(store.data, name)).mode & 0o077).toBe(0);
});

test('a client that stalls is timed out, and a long result stream is not', async () => {
  const [site, service] = [await hangingOrigin(), await yard({ server: { stallTimeoutMs: 200 } })];
  const streaming = service.run([site.url]);
  const start = (path) => `POST ${path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n`;
  for (const text of [
    start('/v1/fetch'),
    `${start('/v1/fetch')}\r\n{`,
    `${start('/v1/batches')}\r\n${site.url}\n`,
  ]) {
    expect(await rawCall(service, text)).toContain('HTTP/1.1 408');
  }
  (await until('it is held', () => site.requests[0])).response.end();
  expect((await streaming)[0].ok).toBe(true);
  expect((await service.get('/v1/batches')).batches).toHaveLength(1);
});

test('a body past the limit is refused, by its header or as it inflates', async () => {
  const service = await yard();
  const head =
    'POST /v1/batches HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: 2000000000\r\n\r\n';
  expect(await rawCall(service, head)).toContain('HTTP/1.1 413');
  const body = Buffer.concat(Array(1100).fill(gzipSync(`#${'x'.repeat(2 ** 16 - 2)}\n`.repeat(16))));
  expect(await service.problem('/v1/batches', { body })).toMatchObject({
    status: 413,
    detail: expect.stringContaining('1 GiB'),
  });
});
