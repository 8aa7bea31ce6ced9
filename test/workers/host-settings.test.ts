import { X509Certificate } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, inject, test } from 'vitest';
import { createAuthority, createCertificate, createChained } from '../../scripts/lib/certificates.js';
import { loadConfig } from '../../src/config/load-config.js';
import { echoPath, origin, trustedCertificate } from '../support/origins.js';
import { folder, newStore, until, urlsOn, yard } from '../support/yard.js';

const secureOrigin = (tls, handler = echoPath) => origin(handler, { tls });
const moveTo = (request, response) => {
  const location = new URL(request.url, 'http://x').searchParams.get('to');
  response.writeHead(location ? 302 : 200, location ? { location } : {}).end();
};

describe('headers for a host', () => {
  test('are added as a request is sent, are not stored, and stay behind at a redirect', async () => {
    const [home, away, store] = [await origin(moveTo), await origin(moveTo), await newStore()];
    const hosts = {
      [home.host]: { headers: { 'X-Token': 's3cret', 'X-Mode': 'host' } },
      '127.0.0.1': { headers: { 'x-mode': 'all' } },
    };
    const service = await yard({ hosts, store });
    const [result] = await service.run([`${home.url}/?to=${away.url}/?to=${home.url}`]);
    await service.fetch({ url: home.url, headers: { 'x-token': 'own' } });
    await service.fetch({ url: home.url, method: 'TRACE' });
    const seen = ({ requests }) =>
      requests.map(({ headers }) => `${headers['x-token']} ${headers['x-mode']}`);
    expect([seen(home), seen(away)]).toEqual([
      ['s3cret host', 's3cret host', 'own host', 'undefined undefined'],
      ['undefined all'],
    ]);
    expect(result.redirects).toEqual([
      { url: `${home.url}/?to=${away.url}/?to=${home.url}`, status: 302 },
      { url: `${away.url}/?to=${home.url}`, status: 302 },
    ]);
    for (const name of readdirSync(store.data))
      expect(readFileSync(join(store.data, name)).includes('s3cret')).toBe(false);
  });

  test('do not follow a redirect out of TLS', async () => {
    const [secure, plain] = [await secureOrigin(await trustedCertificate(), moveTo), await origin()];
    await (await yard({ hosts: { '127.0.0.1': { headers: { 'x-token': 't' } } } })).fetch(
      `${secure.url}/?to=${plain.url}`,
    );
    expect([secure, plain].map(({ requests }) => requests[0].headers['x-token'])).toEqual(['t', undefined]);
  });
});

describe('the hosts section', () => {
  async function load(yaml, variables = {}) {
    const home = folder();
    const { key, cert } = await trustedCertificate();
    for (const [name, text] of Object.entries({ 'c.pem': cert, 'k.pem': key, 'f.yaml': yaml }))
      writeFileSync(join(home, name), text);
    return loadConfig({ config: join(home, 'f.yaml') }, variables).hosts;
  }
  const placeholder = '$'.concat('{TOKEN}');

  test('reads variables, and files beside the configuration', async () => {
    const yaml = `hosts: { A.test: { headers: { authorization: "Bearer ${placeholder}" }, tls: { cert: c.pem, key: k.pem } } }`;
    expect((await load(yaml, { TOKEN: 'abc\n' }))['a.test']).toMatchObject({
      headers: { authorization: 'Bearer abc' },
      tls: { cert: expect.stringContaining('BEGIN CERT') },
    });
  });

  test.each([
    [`{ headers: { a: "${placeholder}" } }`, {}, 'TOKEN is not set'],
    [`{ headers: { a: "${placeholder}" } }`, { TOKEN: 'x\r\ny: z' }, 'must be one line'],
    ['{ headers: { host: b } }', {}, 'Fetchyard sets that header itself'],
    ['{ tls: { cert: c.pem } }', {}, 'needs both'],
    ['{ tls: { ca: none.pem } }', {}, 'none.pem'],
    ['{ tls: { ca: f.yaml } }', {}, 'must be PEM'],
  ])('refuses %s', (settings, variables, words) =>
    expect(load(`hosts: { a.test: ${settings} }`, variables)).rejects.toThrow(words),
  );
});

describe('TLS settings', () => {
  async function expectWayOut(site, words, tls) {
    const { error } = await (await yard({ hosts: { 'other.test': { tls } } })).fetch({
      url: site.url,
      retries: 0,
    });
    expect(error).toEqual({ code: 'tls', message: expect.stringContaining(words) });
    expect((await (await yard({ hosts: { [site.host]: { tls } } })).fetch(site.url)).error).toBeUndefined();
  }

  test.each(['TLSv1.2', 'TLSv1.3'])('a client certificate, over %s', async (maxVersion) => {
    const demand = { requestCert: true, ca: inject('authority').cert, maxVersion };
    await expectWayOut(
      await secureOrigin({ ...(await trustedCertificate()), ...demand }),
      'hosts.*.tls.cert',
      await trustedCertificate('me'),
    );
  });

  test('new ones hold for a host that was visited, and for one that is busy', async () => {
    const held = [];
    const site = await secureOrigin(await trustedCertificate(), (request, response) =>
      request.url === '/held' ? held.push(response) : response.end(),
    );
    const service = await yard();
    await service.fetch(site.url);
    const busy = service.fetch(`${site.url}/held`);
    await until('it is held', () => held.length);
    service.transports[0].setHosts({
      [site.host]: { tls: { ca: (await createAuthority(undefined, 'Other')).cert } },
    });
    held[0].end();
    expect([(await busy).ok, (await service.fetch(site.url)).error?.code]).toEqual([true, 'tls']);
  });

  test('an old version of TLS', async () => {
    const old = { minVersion: 'TLSv1', maxVersion: 'TLSv1', ciphers: 'DEFAULT:@SECLEVEL=0' };
    await expectWayOut(
      await secureOrigin({ ...(await trustedCertificate()), ...old }),
      'hosts.*.tls.legacy',
      { legacy: true },
    );
  });

  test('a private authority, or none', async () => {
    const authority = await createAuthority(undefined, 'Private');
    const site = await secureOrigin(await createCertificate(authority));
    await expectWayOut(site, 'hosts.*.tls.ca', { ca: authority.cert });
    await expectWayOut(site, 'hosts.*.tls.ca', { verify: false });
  });
});

describe('a certificate without its intermediate', () => {
  async function setUp(issuer, served = issuer) {
    const files = await origin((_, response) => response.end(new X509Certificate(served.cert).raw));
    return { files, site: await secureOrigin(await createChained(issuer, `${files.url}/issuer.der`)) };
  }

  test.each([0, 1])(
    'is completed with one request, which passes the gate, with %i threads',
    async (threads) => {
      const { files, site } = await setUp(await createAuthority(inject('authority'), 'Intermediate'));
      const service = await yard({ threads });
      const results = await service.run(urlsOn(site, 20), '&method=POST&retries=0');
      expect(results.filter(({ ok }) => !ok)).toEqual([]);
      expect([files.requests.length, site.requests.length]).toEqual([1, 20]);
      expect(await service.metric('requests_total{pool="default",kind="first"}')).toBe(21);
    },
  );

  test('is not trusted through a root that it names, or an issuer under one', async () => {
    const root = await createAuthority(undefined, 'Rogue');
    const service = await yard();
    for (const [issuer, words] of [
      [root, 'It is a root'],
      [await createAuthority(root, 'Under'), 'not trusted'],
    ]) {
      const { site } = await setUp(issuer);
      expect((await service.fetch(site.url)).error).toEqual({
        code: 'tls',
        message: expect.stringContaining(words),
      });
      expect(site.requests).toEqual([]);
    }
  });

  test('fails alone if the issuer that it names has a key that cannot be read', async () => {
    const issuer = await createAuthority(inject('authority'), 'Intermediate');
    const ecPublicKey = '2a8648ce3d0201';
    const unknown = new X509Certificate(issuer.cert).raw
      .toString('hex')
      .replace(ecPublicKey, '2a8648ce3d027f');
    const { site } = await setUp(issuer, { cert: Buffer.from(unknown, 'hex') });
    expect((await (await yard()).fetch(site.url)).error.code).toBe('tls');
  });

  test('is not fetched from where the guard forbids', async () => {
    const { files, site } = await setUp(await createAuthority(inject('authority'), 'Intermediate'));
    const { error } = await (await yard({ egress: { deny: [files.host] } })).fetch(site.url);
    expect([error.code, error.message.includes('egress.deny'), files.requests]).toEqual(['tls', true, []]);
  });
});

test('host patterns that can match nothing are warned of', async () => {
  const { logs } = await yard({
    egress: { allowPrivate: true, deny: ['.a.test', '*.b.test', '10.0.0.0/8', 'c.test:65535'] },
    limits: { hosts: { 'd.test:99999': { rate: 1 }, 'e.test:080': { rate: 1 } } },
  });
  expect(logs.join().match(/[\w.:]+(?=\\" in [\w.]+ matches no host)/g)).toEqual([
    '.a.test',
    'd.test:99999',
    'e.test:080',
  ]);
});
