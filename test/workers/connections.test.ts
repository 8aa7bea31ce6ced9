import { describe, expect, test, vi } from 'vitest';
import { createCertificate } from '../../scripts/lib/certificates.js';
import { freePort } from '../../scripts/lib/listen.js';
import { echoPath, nameServer, origin, proxy, rawOrigin, trustedCertificate } from '../support/origins.js';
import { range } from '../support/range.js';
import { until, urlsOn, yard } from '../support/yard.js';

const secureOrigin = async (tls) => origin(echoPath, { tls: await tls });

describe('TLS', () => {
  test('trusts NODE_EXTRA_CA_CERTS, assumes https, and names the product', async () => {
    const site = await secureOrigin(trustedCertificate());
    expect(await (await yard()).fetch(`localhost:${site.port}/a`)).toMatchObject({ ok: true, body: '/a' });
    expect(site.requests[0].headers['user-agent']).toMatch(/^Fetchyard\/\d/);
  });

  test.each([
    ['self-signed', () => createCertificate(undefined), /self.signed.*NODE_EXTRA_CA_CERTS/],
    ['expired', () => trustedCertificate('localhost', -1), /expired/],
    ['misnamed', () => trustedCertificate('other.test'), /altnames/],
  ])('a %s certificate fails with the reason, and is not retried', async (_, certificate, reason) => {
    const site = await secureOrigin(certificate());
    const result = await (await yard()).fetch(`https://localhost:${site.port}`);
    expect(result).toMatchObject({
      attempts: 1,
      error: { code: 'tls', message: expect.stringMatching(reason) },
    });
  });

  test('https to a plain port says so', async () => {
    const site = await origin();
    expect((await (await yard()).fetch(site.host)).error).toEqual({
      code: 'tls',
      message: expect.stringContaining('try http://'),
    });
  });
});

describe('the guard', () => {
  test.each([
    '127.0.0.1',
    'localhost',
    '2130706433',
    '0x7f.1',
    '127.1',
    '[::1]',
    '[::ffff:127.0.0.1]',
    'inward.test',
  ])('refuses %s before any connection', async (host) => {
    const [site, dns] = [await origin(), await nameServer(() => ['127.0.0.1'])];
    const accepted = vi.spyOn(site.sockets, 'add');
    const result = await (await yard({ egress: { allowPrivate: false, dnsServers: [dns.address] } })).fetch(
      `http://${host}:${site.port}`,
    );
    expect(result.error).toEqual({
      code: 'blocked_address',
      message: expect.stringContaining('--allow-private'),
    });
    expect(accepted).not.toHaveBeenCalled();
  });

  test("dials only those of a name's addresses that it passed", async () => {
    const denied = await origin();
    const allowed = await origin(echoPath, { address: '::1', port: denied.port });
    expect(
      (await (await yard({ egress: { deny: ['127.0.0.0/8'] } })).fetch(`http://localhost:${denied.port}`)).ok,
    ).toBe(true);
    expect([denied.requests.length, allowed.requests.length]).toEqual([0, 1]);
  });
});

describe('ways out', () => {
  const through = (...workers) => yard({ pools: { default: { workers } } });

  test('a proxy carries http and https, with its credentials', async () => {
    const [plain, secure, via] = [
      await origin(),
      await secureOrigin(trustedCertificate()),
      await proxy({ credentials: 'me:p@ss' }),
    ];
    const service = await through({ proxy: `http://me:p%40ss@${via.host}` });
    for (const site of [plain, secure]) {
      expect((await service.fetch(`${site.url}/a?b`)).body).toBe('/a?b');
      expect(site.requests[0].headers['proxy-authorization']).toBeUndefined();
    }
    expect(via.seen).toEqual([`GET ${plain.url}/a?b`, `CONNECT ${secure.host}`]);
  });

  test('behind a proxy, literals and denied names are still refused', async () => {
    const via = await proxy();
    const service = await yard({
      pools: { default: { workers: [{ proxy: via.url }] } },
      egress: { allowPrivate: false, deny: ['*.test'] },
    });
    for (const url of [via.url, `http://a.test:${via.port}`])
      expect((await service.fetch(url)).error.code).toBe('blocked_address');
    expect(via.seen).toEqual([]);
  });

  test.each([
    ['refuses its password', () => proxy({ credentials: 'other' })],
    ['hangs up', () => rawOrigin((socket) => socket.destroy())],
  ])('a worker whose proxy %s is set aside', async (_, start) => {
    const site = await origin();
    const service = await through({ proxy: (await start()).url }, {});
    expect(
      (await service.run(urlsOn(site, 30), '&retries=0')).every(
        ({ worker, ok }) => ok && worker === 'default/2',
      ),
    ).toBe(true);
    expect((await service.get('/v1/pools')).pools[0].workers.map(({ state }) => state)).toEqual([
      'set_aside',
      'healthy',
    ]);
  });

  test('the only SOCKS proxy is not set aside for hanging up on a host', async () => {
    const via = await rawOrigin((socket, count) =>
      count === 1 ? socket.write(Buffer.of(5, 0)) : socket.end(),
    );
    const service = await through({ proxy: `socks5h://${via.host}` });
    expect((await service.fetch({ url: 'http://blocked.test/', retries: 0 })).error.code).toBe('connect');
    expect((await service.get('/v1/pools')).pools[0].workers[0].state).toBe('healthy');
  });

  test('a proxy that hangs up for one host goes on serving the others', async () => {
    const [site, via] = [await origin(), await proxy({ hangsUpOn: /blocked/ })];
    const service = await yard({ egress: { proxy: via.url } });
    const results = await service.run(
      range(20, (n) => `http://blocked.localhost/${n}`),
      '&retries=0',
    );
    expect(results.map(({ error }) => error.code)).toEqual(Array(20).fill('connect'));
    expect((await service.get('/v1/pools')).pools[0].workers.map(({ state }) => state)).toEqual(
      Array(4).fill('healthy'),
    );
    expect((await service.fetch(site.url)).ok).toBe(true);
  });

  test.each([
    ['bare line feeds', () => 'HTTP/1.0 200 OK\nVia: old\n\n'],
    ['a folded header', () => 'HTTP/1.1 200 OK\r\nVia: a\r\n b\r\n\r\n'],
    ['two framings', () => 'HTTP/1.1 200 OK\r\nContent-Length: 0\r\nTransfer-Encoding: chunked\r\n\r\n'],
    ['a 429 at first', (count) => `HTTP/1.1 ${count === 1 ? 429 : 200} X\r\n\r\n`],
  ])('a tunnel is opened though the answer has %s', async (_, tunnelHead) => {
    const [site, via] = [
      await origin(undefined, { tls: await trustedCertificate() }),
      await proxy({ tunnelHead }),
    ];
    expect((await (await yard({ egress: { proxy: via.url } })).fetch(site.url)).error).toBeUndefined();
  });

  test('a POST that a proxy refuses for its password goes through another, once', async () => {
    const site = await origin();
    const workers = [await proxy({ credentials: 'me:pw' }), await proxy()].map(({ url }) => ({ proxy: url }));
    const results = await (await yard({ pools: { default: { workers } } })).run(
      urlsOn(site, 30),
      '&method=POST',
    );
    expect([results.filter(({ ok }) => ok).length, site.requests.length]).toEqual([30, 30]);
  });

  test("an origin's own 407 is its answer, and sets no worker aside", async () => {
    const site = await origin((_, response) => response.writeHead(407).end());
    const service = await through({ proxy: `http://me:pw@${(await proxy({ credentials: 'me:pw' })).host}` });
    expect((await service.run(urlsOn(site, 20))).map(({ status, attempts }) => [status, attempts])).toEqual(
      Array(20).fill([407, 1]),
    );
    expect(await service.metric('worker_set_aside{pool="default",worker="default/1"}')).toBe(0);
  });

  test('a proxy that answers 403 to everything costs few jobs, and shows as set aside', async () => {
    const [site, banned] = [await origin(), await origin((_, response) => response.writeHead(403).end())];
    const workers = [banned, await proxy(), await proxy(), await proxy()].map(({ url }) => ({ proxy: url }));
    const service = await yard({ pools: { default: { workers, depth: 8 } } });
    expect((await service.run(urlsOn(site, 400))).filter(({ ok }) => !ok).length).toBeLessThan(20);
    expect(await service.metric('worker_set_aside{pool="default",worker="default/1"}')).toBe(1);
  });

  test('a worker comes back when its proxy does', async () => {
    const [site, port] = [await origin(), await freePort()];
    const service = await through({ proxy: `http://127.0.0.1:${port}` }, {});
    expect((await service.fetch(site.url)).worker).toBe('default/2');
    await proxy({ port });
    await until('it is used', async () => (await service.fetch(site.url)).worker === 'default/1');
    expect((await service.get('/v1/pools')).pools[0].workers[0].state).toBe('healthy');
  });

  test.runIf(process.platform === 'linux')('localAddress is the source that the origin sees', async () => {
    const site = await origin();
    await (await through({ localAddress: '127.0.0.7' }, { localAddress: '127.0.0.8' })).run(urlsOn(site, 4));
    expect(site.requests.map(({ from }) => from).sort()).toEqual([
      '127.0.0.7',
      '127.0.0.7',
      '127.0.0.8',
      '127.0.0.8',
    ]);
  });
});

test('sockets are reused, and idle ones stay under one cap for all hosts', async () => {
  const sites = await Promise.all(range(12, () => origin()));
  const service = await yard({ egress: { maxIdleSockets: 3 } });
  for (const site of [...sites, sites[11], sites[11]]) await service.fetch(site.url);
  await until('the oldest close', () => sites.map(({ sockets }) => sockets.size).join('') === '000000000111');
  expect(await service.metric('sockets_open')).toBe(3);
});
