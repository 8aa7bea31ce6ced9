// The same responses through Fetchyard, curl and Chromium, and Fetchyard against real servers and proxies.
import { randomBytes } from 'node:crypto';
import { chmodSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../scripts/lib/listen.js';
import { Child, FETCHYARD } from '../../scripts/lib/processes.js';
import { asUtf8Text } from '../../src/workers/body/charset.js';
import { launchBrowser } from '../support/browser.js';
import { BROKEN, bytesOf, CLOSING, DOUBTFUL, SOUND } from '../support/odd-responses.js';
import {
  closedPortUrl,
  nameServer,
  origin,
  rawOrigin,
  rawResponse,
  trustedCertificate,
} from '../support/origins.js';
import { range } from '../support/range.js';
import { folder, linesOf, urlsOn, yard } from '../support/yard.js';

async function run(command, input = '', env = {}) {
  const child = new Child(command, { env });
  child.process.stdin.on('error', () => {}).end(input);
  return (await child.exited) === 0 ? child.stdout : undefined;
}

async function daemon(command, port) {
  const child = new Child(command);
  onTestFinished(() => child.stop('SIGKILL'));
  const accepts = () =>
    new Promise((resolve) => {
      const socket = connect(port, '127.0.0.1', () => resolve(socket.destroy())).on('error', () =>
        resolve(false),
      );
    });
  await child.until('it listens', accepts);
  return child;
}

async function newPage() {
  const browser = await launchBrowser();
  onTestFinished(() => browser.close());
  return browser.newPage();
}

test('whatever curl or Chromium reads, Fetchyard reads alike, and what is broken curl refuses too', async () => {
  const [service, page] = [await yard(), await newPage()];
  await page.goto((await origin()).url);
  const readers = {
    fetchyard: async (url) => (await service.fetch({ url, retries: 0 })).body,
    curl: (url) => run(['curl', '-s', '--compressed', '--noproxy', '*', url]),
  };
  async function readAll(answer) {
    const site = await origin((request, response) =>
      request.url === '/' ? response.end() : request.socket.end(bytesOf(answer)),
    );
    const url = `${site.url}/odd`;
    await page.goto(site.url);
    const chromium = await page.evaluate(() =>
      fetch('/odd')
        .then((response) => response.text())
        .catch(() => undefined),
    );
    return { fetchyard: await readers.fetchyard(url), curl: await readers.curl(url), chromium };
  }

  const onlyOurs = [];
  for (const [name, answer] of Object.entries({ ...SOUND, ...DOUBTFUL, ...CLOSING })) {
    const { fetchyard, ...peers } = await readAll(answer);
    expect([name, fetchyard]).toEqual([name, 'hello']);
    if (!Object.values(peers).includes('hello')) onlyOurs.push(name);
  }
  expect(onlyOurs).toEqual(['no line after the last chunk']);
  for (const [name, [answer]] of Object.entries(BROKEN)) {
    const { fetchyard, curl } = await readAll(answer);
    // curl takes the last of two lengths, skips what follows a chunk, and misses that a stream is cut short.
    const isCurlLax = /different lengths|too long|^half/.test(name);
    expect([name, fetchyard, isCurlLax ? undefined : curl]).toEqual([name, undefined, undefined]);
  }
}, 120_000);

test('every legacy charset reads as it does in Chromium', async () => {
  const page = await newPage();
  const singles = [
    ...[2, 3, 4, 5, 6, 7, 8, 10, 13, 14, 15, 16].map((n) => `iso-8859-${n}`),
    ...[874, ...range(9, (n) => 1250 + n)].map((n) => `windows-${n}`),
    ...['ibm866', 'koi8-r', 'koi8-u', 'macintosh', 'x-mac-cyrillic', 'x-user-defined'],
  ];
  const pairs = range(127 * 191, (n) => [0x81 + Math.floor(n / 191), 0x40 + (n % 191)]);
  for (const label of [...singles, 'gbk', 'gb18030', 'big5', 'euc-jp', 'shift_jis', 'euc-kr']) {
    const sequences = singles.includes(label) ? range(256, (byte) => [byte]) : pairs;
    const theirs = await page.evaluate(
      ([name, json]) =>
        JSON.parse(json).map((bytes) => new TextDecoder(name).decode(new Uint8Array([0x61, ...bytes]))),
      [label, JSON.stringify(sequences)],
    );
    const differing = sequences.filter((bytes, at) => {
      // Errors, private use, and the halves of surrogate pairs that Chromium gives for four Big5 pairs.
      if (/[\ufffd\ue000-\uf77f\p{Cs}]/u.test(theirs[at])) return false;
      return (
        asUtf8Text(Buffer.from([0x61, ...bytes]), `text/plain; charset=${label}`).toString() !== theirs[at]
      );
    });
    expect([label, differing]).toEqual([label, []]);
  }
}, 120_000);

test.each(['-1', '-19', '--long=27', '--no-content-size'])(
  'what the zstd command writes with %s is read',
  async (flag) => {
    const text = range(40_000, () =>
      randomBytes(1 + Math.random() * 3)
        .toString('hex')
        .repeat(4),
    ).join(' ');
    const packed = Buffer.from(await run(['sh', '-c', `zstd -c ${flag} | base64`], text), 'base64');
    const site = await rawOrigin((socket) =>
      socket.end(rawResponse(200, { 'content-encoding': 'zstd' }, packed)),
    );
    expect((await (await yard()).fetch(site.url)).body === text).toBe(true);
  },
);

test('nginx over HTTP/2, closing each connection after 50 requests, loses no POST and sees none twice', async () => {
  const [home, port, { key, cert }] = [folder(), await freePort(), await trustedCertificate()];
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${kind};`,
  );
  const config = `daemon off; master_process off; pid nginx.pid; events {}
    http { ${temporary.join(' ')} log_format path $uri; access_log seen.log path; keepalive_requests 50;
      server { listen 127.0.0.1:${port} ssl http2; ssl_certificate cert.pem; ssl_certificate_key key.pem;
        if ($server_protocol != HTTP/2.0) { return 403; } return 200 $uri; } }`;
  for (const [name, text] of Object.entries({ 'key.pem': key, 'cert.pem': cert, 'nginx.conf': config }))
    writeFileSync(join(home, name), text);
  chmodSync(home, 0o755);
  await daemon(['nginx', '-p', home, '-c', 'nginx.conf', '-e', 'stderr'], port);
  const results = await (await yard()).run(
    urlsOn({ url: `https://127.0.0.1:${port}` }, 3000),
    '&method=POST&retries=0',
  );
  const paths = range(3000, (n) => `/${n}`);
  expect(results.map(({ body, error }) => error ?? body)).toEqual(paths);
  expect((await run(['cat', join(home, 'seen.log')])).trim().split('\n').sort()).toEqual(paths.sort());
});

describe('through microsocks', () => {
  async function socks() {
    const port = await freePort();
    await daemon(['microsocks', '-i', '127.0.0.1', '-p', String(port), '-u', 'me', '-P', 'p@ss'], port);
    return (scheme, password = 'p%40ss') => `${scheme}://me:${password}@127.0.0.1:${port}`;
  }

  test.each(['socks5', 'socks5h'])(
    '%s carries http and https, and tells a dead host from a dead proxy',
    async (scheme) => {
      const [via, plain, secure] = [
        await socks(),
        await origin(),
        await origin(undefined, { tls: await trustedCertificate() }),
      ];
      const service = await yard({ pools: { default: { workers: [{ proxy: via(scheme) }] } } });
      for (const site of [plain, secure]) expect((await service.fetch(`${site.url}/a`)).body).toBe('/a');
      expect((await service.fetch({ url: await closedPortUrl(), retries: 0 })).error.message).toContain(
        'ConnectionRefused',
      );
      expect((await service.get('/v1/pools')).pools[0].workers).toMatchObject([
        { state: 'healthy', proxy: via(scheme).replace(/me:.*@/, '') },
      ]);
    },
  );

  test('socks5 resolves names here, where the guard judges each address', async () => {
    const [via, site] = [await socks(), await origin()];
    const dns = await nameServer((name) =>
      name === 'denied.test' ? ['127.0.0.3'] : ['127.0.0.3', '127.0.0.2', '127.0.0.1'],
    );
    const service = await yard({
      egress: { proxy: via('socks5'), dnsServers: [dns.address], deny: ['127.0.0.3'] },
    });
    expect((await service.fetch(`http://a.test:${site.port}`)).ok).toBe(true);
    expect((await service.fetch(`http://denied.test:${site.port}`)).error.code).toBe('blocked_address');
  });

  test('a wrong password sets the worker aside, and costs no job', async () => {
    const [via, site] = [await socks(), await origin()];
    const service = await yard({
      pools: { default: { workers: [{ proxy: via('socks5h', 'wrong') }, { proxy: via('socks5h') }] } },
    });
    expect((await service.run(urlsOn(site, 20), '&method=POST&retries=0')).every(({ ok }) => ok)).toBe(true);
    expect((await service.get('/v1/pools')).pools[0].workers[0]).toMatchObject({
      state: 'set_aside',
      error: expect.stringContaining('password'),
    });
  });

  test('--proxy env reads the variables, which are otherwise ignored', async () => {
    const [via, site] = [await socks(), await origin()];
    const fetchWith = async (password, ...flags) =>
      linesOf(
        (await run(
          [process.execPath, FETCHYARD, 'fetch', '--allow-private', '--deadline-ms', '3000', ...flags],
          site.url,
          { http_proxy: via('socks5h', password), no_proxy: 'a.test' },
        )) ?? '',
      ).length;
    expect([
      await fetchWith('p%40ss', '--proxy', 'env'),
      await fetchWith('wrong', '--proxy', 'env'),
      await fetchWith('wrong'),
    ]).toEqual([1, 0, 1]);
  });
});
