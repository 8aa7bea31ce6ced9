import { describe, expect, test } from 'vitest';
import { nameServer, origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { newStore, STORES, until, urlsOn, yard } from '../support/yard.js';

const put = (service, path, body) => service.get(`/v1/limits/${path}`, { method: 'PUT', body });
const spentOrigin = () =>
  origin((_request, response) => response.writeHead(200, { ratelimit: '"day";r=0;t=600' }).end());

describe.each(STORES)('on %s', (kind) => {
  test('a rule applies to queued jobs at once, survives a restart, and can be removed', async () => {
    const config = {
      store: await newStore(kind),
      limits: { hosts: { default: { rate: 0.001, concurrency: 0 } } },
    };
    const [site, first] = [await origin(), await yard(config)];
    const { id } = await first.submit(urlsOn(site, 200));
    await first.untilStatus(id, (batch) => batch.succeeded === 1);
    expect(await put(first, 'hosts/127.0.0.1', { rate: 0 })).toMatchObject({ rate: 0, source: 'api' });
    await first.untilStatus(id, (batch) => batch.succeeded === 200);
    const job = { url: site.url, limits: { 'tenant:7': 2 } };
    expect(await first.problem('/v1/batches', { body: [job] })).toMatchObject({
      status: 400,
      detail: expect.stringContaining('tenant:7'),
    });
    await put(first, 'named/tenant:*', { rate: 60, periodMs: 60_000 });
    await first.stop();

    const second = await yard(config);
    expect((await second.fetch(job)).ok).toBe(true);
    expect((await second.get('/v1/limits')).named).toMatchObject([
      { pattern: 'tenant:*', rate: 60, periodMs: 60_000 },
    ]);
    const remove = async (path) => (await second.call(`/v1/limits/${path}`, { method: 'DELETE' })).status;
    expect([
      await remove('hosts/127.0.0.1'),
      await remove('hosts/127.0.0.1'),
      await remove('hosts/default'),
    ]).toEqual([204, 404, 404]);
    expect(
      await second.problem('/v1/limits/hosts/a.test', { method: 'PUT', body: { rate: -1 } }),
    ).toMatchObject({ status: 400 });
  });

  test('a pause and a spent quota survive a restart', async () => {
    const store = await newStore(kind);
    const [spent, pausing] = [
      await spentOrigin(),
      await origin((_request, response) => response.writeHead(429, { 'retry-after': '600' }).end()),
    ];
    const first = await yard({ store });
    for (const { url } of [spent, pausing]) await first.fetch({ url, retries: 0 });
    await first.stop();
    const second = await yard({ store });
    for (const { url } of [spent, pausing])
      expect(await second.fetch({ url, deadlineMs: 50 })).toMatchObject({ attempts: 0 });
    expect(await second.metric('hosts_learnt{kind="quota"}')).toBe(1);
  });
});

test('rules, named limits and spent quotas hold on every node', async () => {
  const store = await newStore('postgres');
  const [site, spent, a, b] = [
    await origin(),
    await spentOrigin(),
    await yard({ store }),
    await yard({ store }),
  ];
  await put(a, 'named/tokens', { rate: 1, periodMs: 60_000, burst: 100 });
  await until('the other node has the rule', async () => (await b.get('/v1/limits')).named.length);
  const results = await Promise.all(
    range(8, (n) => [a, b][n % 2].fetch({ url: site.url, limits: { tokens: 30 }, deadlineMs: 1500 })),
  );
  expect(results.filter(({ ok }) => ok).length).toBe(3);
  await a.fetch({ url: spent.url });
  await until('the other node has heard', async () => (await b.get('/v1/hosts')).hosts.length);
  expect(await b.fetch({ url: spent.url, deadlineMs: 50 })).toMatchObject({ attempts: 0 });
});

test('jobs wait for a name server that fails for every name, but not for one name that fails', async () => {
  let isFailing = true;
  const names = await nameServer((name, version) =>
    isFailing || name.startsWith('lame') ? 'servfail' : version === 4 ? ['127.0.0.1'] : [],
  );
  const [site, service] = [await origin(), await yard({ egress: { dnsServers: [names.address] } })];
  const urls = range(60, (n) => `http://h${n}.test:${new URL(site.url).port}/`);
  const running = service.run(urls);
  await until('they wait', async () =>
    (await service.get('/v1/hosts')).hosts.some(({ waitingFor }) => waitingFor === 'dns'),
  );
  isFailing = false;
  expect((await running).filter(({ ok }) => ok).length).toBe(60);
  expect(await service.run(['http://lame.test'], '&retries=0')).toMatchObject([{ error: { code: 'dns' } }]);
});
