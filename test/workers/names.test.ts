import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Child, FETCHYARD } from '../../scripts/lib/processes.js';
import { defaultProxyOf, proxyFor } from '../../src/workers/net/default-proxy.js';
import { NameResolver } from '../../src/workers/net/name-resolver.js';
import { parseSystemNames, watchSystemNames } from '../../src/workers/net/system-names.js';
import { echoPath, nameServer, origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { folder, until, yard } from '../support/yard.js';

const onLinux = test.runIf(process.platform === 'linux');

function resolverOf(servers, readSystem) {
  const resolver = new NameResolver(
    servers.map(({ address }) => address),
    readSystem,
  );
  onTestFinished(() => resolver.close());
  return async (name) => (await resolver.resolve(name)).known;
}
const fixed = (hosts, resolvConf) => {
  const names = parseSystemNames(hosts, resolvConf, {});
  return () => names;
};
const asking = async (resolve, config) =>
  yard({ egress: { dnsServers: [(await nameServer(resolve)).address] }, ...config });

test('lookups that hang hold up no other, and one name is looked up once', async () => {
  const dns = await nameServer((name) =>
    name.startsWith('hang') ? 'hang' : name === 'ok.test' ? ['127.0.0.1'] : undefined,
  );
  const site = await origin();
  const service = await yard({ egress: { dnsServers: [dns.address] } });
  const hanging = await service.submit(range(30, (n) => `http://hang${n}.test:${site.port}`));
  await until('all are asked', () => new Set(dns.asked).size >= 30);
  const results = await service.run([
    ...range(20, () => `http://ok.test:${site.port}`),
    `http://none.test:${site.port}`,
  ]);
  expect(results.map(({ error }) => error?.code)).toEqual([...Array(20).fill(undefined), 'dns']);
  expect(dns.asked.filter((name) => name === 'ok.test')).toHaveLength(1);
  expect((await service.status(hanging.id)).pending).toBe(30);
});

describe('the order of resolv.conf', () => {
  const records = {
    'api.shop': ['127.0.0.1'],
    'api.shop.svc.test': ['127.0.0.2'],
    'db.b.test': ['127.0.0.3'],
    'db.failing.test': 'servfail',
    'none.failing.test': 'servfail',
  };
  test.each([
    ['search svc.test\noptions ndots:5', 'api.shop', '127.0.0.2'],
    ['search svc.test\noptions timeout:1 ndots:2', 'api.shop', '127.0.0.2'],
    ['search svc.test\noptions ndots:5', 'api.shop.', '127.0.0.1'],
    ['search svc.test', 'api.shop', '127.0.0.1'],
    ['search a.test\noptions ndots:5', 'api.shop', '127.0.0.1'],
    ['search svc.test\ndomain b.test', 'db', '127.0.0.3'],
    ['search failing.test a.test b.test.', 'db', '127.0.0.3'],
    ['search a.test', 'two.test', '127.0.0.9'],
    ['search a.test', 'three', /no address/],
    ['search failing.test', 'none', /SERVFAIL/],
  ])('%j leads %s to %s', async (resolvConf, name, expected) => {
    const resolve = resolverOf(
      [await nameServer((asked) => records[asked])],
      fixed('127.0.0.9 one Two.test # three\n', resolvConf),
    );
    if (expected instanceof RegExp) await expect(resolve(name)).rejects.toThrow(expected);
    else expect(await resolve(name)).toEqual([expected]);
  });

  test('a server that refuses is passed over for the next', async () => {
    const servers = [await nameServer(() => 'refused'), await nameServer(() => ['127.0.0.2'])];
    expect(await resolverOf(servers, fixed('', ''))('a.test')).toEqual(['127.0.0.2']);
  });
});

test('changes to the hosts file, the search list and the name servers are noticed', async () => {
  const files = { hosts: join(folder(), 'hosts'), resolvConf: join(folder(), 'resolv.conf') };
  let now = 0;
  const readSystem = watchSystemNames(files, () => now);
  const resolve = resolverOf(
    [await nameServer((name) => ({ db: ['127.0.0.1'], 'db.new.test': ['127.0.0.2'] })[name])],
    readSystem,
  );
  const found = [await resolve('db')];
  for (const [file, text] of [
    [files.resolvConf, 'search new.test\nnameserver 127.0.0.5'],
    [files.hosts, '127.0.0.3 db'],
  ]) {
    writeFileSync(file, text);
    now += 1000;
    found.push(await resolve('db'));
  }
  expect([found.flat(), readSystem().servers]).toEqual([
    ['127.0.0.1', '127.0.0.2', '127.0.0.3'],
    ['127.0.0.5'],
  ]);
});

// The delays here are the name server's own behaviour, which c-ares times on the real clock.
test('a slow name is waited for, after many quick ones', async () => {
  const server = await nameServer(async (name) => delay(name === 'slow.test' ? 1500 : 0, ['127.0.0.2']));
  const resolve = resolverOf([server], fixed('', ''));
  for (let n = 0; n < 20; n++) await resolve(`h${n}.test`);
  expect(await resolve('slow.test')).toEqual(['127.0.0.2']);
});

test('an A record that comes late is used when IPv6 does not work', async () => {
  const site = await origin();
  const service = await asking((_, version) => delay(version === 4 ? 150 : 0, ['::1', '127.0.0.1']));
  const job = { url: `http://a.test:${site.port}`, retries: 0 };
  expect((await service.run(range(5, () => job))).map(({ error }) => error)).toEqual(
    Array(5).fill(undefined),
  );
});

test('half an answer is not kept for the whole', async () => {
  const site = await origin();
  let isFailing = true;
  const service = await asking((_, version) =>
    version === 4 && isFailing ? 'servfail' : ['::1', '127.0.0.1'],
  );
  const job = { url: `http://a.test:${site.port}`, retries: 0 };
  expect((await service.fetch(job)).ok).toBe(false);
  isFailing = false;
  expect((await service.fetch(job)).ok).toBe(true);
});

onLinux('a worker with a localAddress reaches a name that has two addresses', async () => {
  const site = await origin();
  const service = await asking(() => ['127.0.0.2', '127.0.0.1', '::1'], {
    pools: { default: { workers: [{ localAddress: '127.0.0.7' }] } },
  });
  expect([(await service.fetch(`http://a.test:${site.port}`)).ok, site.requests[0].from]).toEqual([
    true,
    '127.0.0.7',
  ]);
});

onLinux('a silent address is overtaken, and the one that worked goes first from then on', async () => {
  const site = await origin((request, response) =>
    echoPath(request, response.setHeader('connection', 'close')),
  );
  // It accepts nothing, and its queue is full, so further connections get no answer at all.
  const silent = new Child([
    process.execPath,
    '-e',
    `net.createServer().listen({ port: ${site.port}, host: '127.0.0.2', backlog: 1 }, () => {
       for (let n = 0; n < 3; n++) net.connect(${site.port}, '127.0.0.2');
       process.nextTick(() => { console.log('full'); Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60000); });
     })`,
  ]);
  onTestFinished(() => silent.stop('SIGKILL'));
  await silent.until('its queue is full', () => silent.stdout);
  const service = await asking(() => ['127.0.0.2', '127.0.0.1']);
  const job = { url: `http://a.test:${site.port}`, retries: 0 };
  expect((await service.fetch(job)).durationMs).toBeGreaterThan(200);
  await silent.stop('SIGKILL');
  const rival = await origin(echoPath, { address: '127.0.0.2', port: site.port });
  expect([(await service.fetch(job)).ok, rival.requests]).toEqual([true, []]);
});

onLinux('more slots than open files fail no job', async () => {
  const [{ port }, dns] = [await origin(), await nameServer(() => ['127.0.0.1'])];
  const config = join(folder(), 'config.yaml');
  writeFileSync(config, JSON.stringify({ egress: { dnsServers: [dns.address] } }));
  const command = [
    process.execPath,
    FETCHYARD,
    'fetch',
    '--allow-private',
    '--depth',
    '64',
    '--retries',
    '0',
    '--config',
    config,
  ];
  const child = new Child(['sh', '-c', 'ulimit -n 128 && exec "$@"', 'sh', ...command]);
  onTestFinished(() => child.stop('SIGKILL'));
  child.process.stdin.end(range(1000, (n) => `http://h${n}.test:${port}/`).join('\n'));
  expect([await child.exited, child.stdout.match(/"error":[^}]*/)?.[0], child.stderr]).toEqual([
    0,
    undefined,
    expect.stringContaining('1,000 ok'),
  ]);
});

describe('the proxy variables', () => {
  const variables = {
    http_proxy: 'p.test:1',
    HTTP_PROXY: 'http://no',
    ALL_PROXY: 'socks5h://s.test',
    NO_PROXY: '.a.test, b.test:81,10.0.0.0/8,::1',
  };
  test.each([
    ['http://x.test', 'http://p.test:1'],
    ['https://x.test', 'socks5h://s.test'],
    ['http://a.test', undefined],
    ['http://www.a.test', undefined],
    ['http://aa.test', 'http://p.test:1'],
    ['http://b.test:81', undefined],
    ['http://b.test', 'http://p.test:1'],
    ['http://10.1.2.3', undefined],
    ['http://[::1]:8080', undefined],
  ])('send %s through %s', (target, expected) =>
    expect(proxyFor(target, defaultProxyOf('env', variables))).toBe(expected),
  );

  test('are refused if they name nothing usable', () => {
    expect(() => defaultProxyOf('env', {})).toThrow('none of HTTP_PROXY');
    expect(() => defaultProxyOf('env', { HTTPS_PROXY: 'ftp://p' })).toThrow('HTTPS_PROXY must be');
  });
});
