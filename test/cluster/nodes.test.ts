import { expect, onTestFinished, test } from 'vitest';
import { runChaos } from '../../scripts/chaos/run-chaos.js';
import { runSql, startPostgres } from '../../scripts/lib/postgres.js';
import { hangingOrigin, holdingOrigin, origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { burstOf } from '../support/rig.js';
import { newStore, until, urlsOn, yard, yardProcess } from '../support/yard.js';

async function nodes(count, config = {}, start = yard) {
  const store = { ...(await newStore('postgres')), ...config.store };
  return Promise.all(range(count, () => start({ ...config, store })));
}

const hostRule = (rule) => ({ limits: { hosts: { default: { rate: 0, concurrency: 0, ...rule } } } });

test('nodes that start together migrate once: submit on one, stream from a second, cancel on a third', async () => {
  const [site, hook, [a, b, c]] = [
    await hangingOrigin(),
    await origin(),
    await nodes(3, hostRule({ concurrency: 4 })),
  ];
  const submit = (node) =>
    node.submit(urlsOn(site, 500), `?callbackUrl=${hook.url}`, { 'idempotency-key': 'k' });
  const [{ id }, repeat] = await Promise.all([submit(a), submit(b)]);
  const reading = b.results(id);
  await until('the cap is reached', () => site.requests.length === 4);
  await c.act(id, 'cancel');
  expect((await reading).map(({ seq, error }) => `${seq} ${error.code}`)).toEqual(
    range(500, (n) => `${n + 1} cancelled`),
  );
  await a.untilStatus(id, (batch) => batch.callback.state === 'delivered');
  await until('the sockets close', () => site.sockets.size === 0);
  await until('each has counted the others', async () => (await c.metric('nodes')) === 3);
  expect([repeat.id, hook.requests.length]).toEqual([id, 1]);
});

test('a chain runs across nodes, each job once', async () => {
  const site = await origin(({ url }, response) =>
    response.end(JSON.stringify(range(30, (n) => `${url}/${n}`))),
  );
  const [a] = await nodes(3, { pools: { default: { workers: 1, depth: 2 } } });
  const rule = { each: '$[*]', url: '{value}' };
  const results = await a.run([{ url: `${site.url}/r`, children: [{ ...rule, children: [rule] }] }]);
  expect([results.length, new Set(site.requests.map(({ url }) => url)).size, site.requests.length]).toEqual([
    931, 931, 931,
  ]);
});

test("a host's rate and concurrency hold for three processes together, /v1/fetch included", async () => {
  let [running, most] = [0, 0];
  const site = await origin((_request, response) => {
    most = Math.max(most, ++running);
    setImmediate(() => response.end(String(running--)));
  });
  const all = await nodes(3, hostRule({ rate: 100, concurrency: 3 }), yardProcess);
  const results = await Promise.all([
    all[0].run(urlsOn(site, 300)),
    ...range(30, (n) => all[n % 3].fetch(site.url)),
  ]);
  expect(results.flat().filter(({ ok }) => ok)).toHaveLength(330);
  expect(
    burstOf(
      site.requests.map(({ at }) => at),
      100,
    ),
  ).toBeLessThanOrEqual(100);
  expect(most).toBeLessThanOrEqual(3);
});

test('a Retry-After pause holds on every node, even one that joins later', async () => {
  const site = await origin((_request, response) => response.writeHead(429, { 'retry-after': '600' }).end());
  const store = await newStore('postgres');
  const [a, b] = [await yard({ store }), await yard({ store })];
  await a.fetch({ url: site.url, retries: 0 });
  for (const node of [b, await yard({ store })]) {
    await until('it has heard', async () => (await node.get('/v1/hosts')).hosts[0]?.pausedUntil);
    expect(await node.fetch({ url: site.url, deadlineMs: 30 })).toMatchObject({
      attempts: 0,
      error: { code: 'deadline' },
    });
  }
});

test('a node that shuts down hands its jobs back without waiting for its lease', async () => {
  const [site, store] = [await holdingOrigin(), { ...(await newStore('postgres')), leaseMs: 600_000 }];
  const a = await yard({ store });
  const { id } = await a.submit(urlsOn(site, 20));
  await until('all run', () => site.requests.length === 20);
  const b = await yard({ store });
  site.isHolding = false;
  await a.stop(0);
  expect((await b.results(id)).filter(({ ok }) => ok)).toHaveLength(20);
});

test('a node that was frozen past its lease commits no second result, and rejoins', async () => {
  const [site, store] = [await holdingOrigin(), { ...(await newStore('postgres')), leaseMs: 1000 }];
  const frozen = await yardProcess({ store });
  const { id } = await frozen.submit([site.url, { url: site.url, method: 'POST' }]);
  await until('both run', () => site.requests.length === 2);
  frozen.process.kill('SIGSTOP');
  for (const { response } of site.requests) response.end('late');
  site.isHolding = false;
  const other = await yard({ store });
  const results = await other.results(id, '?order=input');
  expect(results.map(({ body, error }) => body ?? error.code)).toEqual(['/', 'interrupted']);
  await other.stop();
  frozen.process.kill('SIGCONT');
  await until('it is ready', async () => (await frozen.call('/readyz')).ok);
  expect([(await frozen.run([site.url]))[0].ok, await frozen.results(id, '?order=input')]).toEqual([
    true,
    results,
  ]);
});

test('without its database a node is not ready and sends to no limited host, and it recovers by itself', async () => {
  const postgres = await startPostgres();
  onTestFinished(postgres.close);
  const [limited, free] = [await holdingOrigin(), await origin()];
  const limits = { hosts: { default: { rate: 0, concurrency: 2 }, [free.host]: { concurrency: 0 } } };
  const node = await yardProcess({ store: { databaseUrl: postgres.url }, limits });
  const { id } = await node.submit(urlsOn(limited, 100));
  const reading = node.results(id);
  await until('two run', () => limited.requests.length === 2);
  await postgres.crash();
  await until('it is not ready', async () => (await node.call('/readyz')).status === 503);
  limited.isHolding = false;
  for (const { response } of limited.requests) response.end();
  expect((await node.fetch({ url: limited.url, deadlineMs: 200 })).error.code).toBe('deadline');
  expect([limited.requests.length, (await node.fetch(free.url)).ok, await node.metric('ready')]).toEqual([
    2,
    true,
    0,
  ]);
  expect((await node.problem('/v1/batches', { body: free.url })).code).toBe('store_unavailable');
  await postgres.start();
  expect([(await reading).filter(({ ok }) => ok).length, limited.requests.length]).toEqual([100, 100]);
});

test('a database from a newer version is refused', async () => {
  const store = await newStore('postgres');
  await (await yard({ store })).stop();
  await runSql(store.databaseUrl, 'UPDATE fetchyard.format SET version = 99');
  await expect(yard({ store })).rejects.toThrow('written by a newer Fetchyard');
});

test('a short chaos run on three nodes keeps the promises', async () => {
  const report = await runChaos(
    { seed: 1, jobs: 4000, nodes: 3, faults: ['kill', 'freeze', 'database'], hostRate: 60 },
    () => {},
  );
  expect(report.violations).toEqual([]);
}, 120_000);

test('the deliveries of all nodes together leave jobs some of a host', async () => {
  const site = await holdingOrigin(({ url }) => url === '/results');
  const config = {
    store: await newStore('postgres'),
    limits: { hosts: { default: { rate: 0, concurrency: 8 } } },
  };
  const nodes = [await yard(config), await yard(config)];
  await Promise.all(range(24, (n) => nodes[n % 2].submit(['nope'], `?resultsUrl=${site.url}/results`)));
  await until('they hang', () => site.requests.length >= 6);
  for (const node of [...nodes, ...nodes]) expect(await node.run([site.url])).toMatchObject([{ ok: true }]);
  expect(site.requests.filter(({ url }) => url === '/results')).toHaveLength(6);
});
