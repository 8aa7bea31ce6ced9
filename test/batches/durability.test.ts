import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { runChaos } from '../../scripts/chaos/run-chaos.js';
import { hangingOrigin, holdingOrigin, origin } from '../support/origins.js';
import { newStore, until, urlsOn, yard, yardProcess } from '../support/yard.js';

const sizeOf = (data) =>
  readdirSync(data).reduce((bytes, name) => bytes + statSync(join(data, name)).size, 0);

test('a short chaos run keeps the promises', async () => {
  const report = await runChaos(
    { seed: 1, jobs: 4000, nodes: 1, faults: ['kill', 'kill', 'kill'], hostRate: 300 },
    () => {},
  );
  expect(report.violations).toEqual([]);
});

test('after kill -9, a GET is sent again, a POST in flight is interrupted, and one still queued is sent', async () => {
  const site = await holdingOrigin();
  const config = { store: await newStore(), limits: { hosts: { default: { rate: 0, concurrency: 2 } } } };
  const before = await yardProcess(config);
  const { id } = await before.submit([
    `${site.url}/get`,
    ...['sent', 'queued'].map((path) => ({ url: `${site.url}/${path}`, method: 'POST' })),
  ]);
  await until('two are in flight', () => site.requests.length === 2);
  await before.stop('SIGKILL');
  site.isHolding = false;
  const results = await (await yardProcess(config)).results(id, '?order=input');
  expect(results.map(({ body, error }) => body ?? error.code)).toEqual(['/get', 'interrupted', '/queued']);
  expect(site.requests.map(({ url }) => url).sort()).toEqual(['/get', '/get', '/queued', '/sent']);
});

test.each(['the client', 'the server'])('an upload leaves nothing when %s dies', async (victim) => {
  const [site, store] = [await origin(), await newStore()];
  let service = await yardProcess({ store });
  const upload = request(`${service.url}/v1/batches`, { method: 'POST' }).on('error', () => {});
  upload.write(urlsOn(site, 100_000).join('\n'));
  await until('some is staged', () => sizeOf(store.data) > 2e6);
  if (victim === 'the server') {
    await service.stop('SIGKILL');
    service = await yardProcess({ store });
  }
  upload.destroy();
  await until('its space is freed', () => sizeOf(store.data) < 1e6);
  expect([(await service.get('/v1/batches')).batches, site.requests]).toEqual([[], []]);
});

test('SIGTERM drains: running requests finish, the rest stay queued, and a stream does not look complete', async () => {
  const site = await hangingOrigin();
  const config = {
    store: await newStore(),
    server: { shutdownGraceMs: 50_000 },
    limits: { hosts: { default: { rate: 0, concurrency: 2 } } },
  };
  const service = await yardProcess(config);
  const caller = service.fetch(site.url);
  await until('the caller runs', () => site.requests.length === 1);
  const { id } = await service.submit(urlsOn(site, 5));
  const reading = (await service.call(`/v1/batches/${id}/results`)).text().catch(() => 'cut');
  await until('a job runs', () => site.requests.length === 2);

  const exit = service.stop();
  await until('it is not ready', async () => (await service.call('/readyz')).status === 503);
  for (const path of ['/v1/fetch', '/v1/batches']) {
    expect(await service.problem(path, { body: site.url })).toMatchObject({
      status: 503,
      code: 'draining',
      retryAfter: '5',
    });
  }
  expect((await service.call('/healthz')).status).toBe(200);
  for (const { response } of site.requests) response.end();
  expect([(await caller).ok, await reading, await exit, site.requests.length]).toEqual([true, 'cut', 0, 2]);
  expect(await (await yard(config)).status(id)).toMatchObject({ state: 'running', succeeded: 1, pending: 4 });
});

test('when the grace period ends, callers get a 503 and jobs stay queued', async () => {
  const [site, store] = [await hangingOrigin(), await newStore()];
  const service = await yard({ store });
  const [{ id }, caller] = [
    await service.submit([site.url]),
    service.problem('/v1/fetch', { body: site.url }),
  ];
  await until('both run', () => site.requests.length === 2);
  await service.stop(20);
  expect([(await caller).code, service.clock.pending]).toEqual(['draining', 0]);
  expect((await (await yard({ store })).status(id)).pending).toBe(1);
});

test('a second server on one folder is refused, as is a store from a newer version', async () => {
  const store = await newStore();
  const first = await yard({ store });
  await expect(yardProcess({ store })).rejects.toThrow(/Exited \(2\).*Another Fetchyard is using/s);
  await first.stop();
  const file = join(store.data, 'fetchyard.db');
  // The last byte of user_version, in SQLite's file header.
  writeFileSync(file, readFileSync(file).fill(99, 63, 64));
  await expect(yard({ store })).rejects.toThrow('written by a newer Fetchyard');
});

test('a full store refuses batches and holds dispatch, and recovers when there is room', async () => {
  const site = await origin((_request, response) => response.end('x'.repeat(100_000)));
  const store = { ...(await newStore()), maxBytes: 12e6 };
  const service = await yard({ store, limits: { hosts: { default: { rate: 0, concurrency: 1 } } } });
  const old = await service.submit(urlsOn(site, 100));
  await service.results(old.id);
  const { id } = await service.submit(urlsOn(site, 100));
  await until('it is full', async () => (await service.call('/readyz')).status === 503);
  expect(await service.problem('/v1/batches', { body: site.url })).toMatchObject({
    status: 507,
    code: 'store_full',
  });
  await until('nothing runs', () => service.balancer.tally.running === 0);
  expect((await service.fetch(site.url)).ok).toBe(true);
  expect(site.requests.length).toBeLessThan(200);

  await service.call(`/v1/batches/${old.id}`, { method: 'DELETE' });
  expect((await service.results(id)).filter(({ ok }) => ok)).toHaveLength(100);
  expect([site.requests.length, (await service.call('/readyz')).status]).toEqual([201, 200]);
});

test('a nearly full disk refuses batches, but still lets one be deleted', async () => {
  const [site, store] = [await origin(), await newStore()];
  const roomy = await yard({ store });
  const { id } = await roomy.submit([site.url]);
  await roomy.results(id);
  await roomy.stop();
  const cramped = await yard({ store: { ...store, minFreeBytes: Number.MAX_SAFE_INTEGER } });
  await until('it says so', async () => (await cramped.call('/readyz')).status === 503);
  expect(await cramped.problem('/v1/batches', { body: [site.url] })).toMatchObject({ status: 507 });
  expect((await cramped.call(`/v1/batches/${id}`, { method: 'DELETE' })).status).toBe(204);
});

test('a restart on a full store sends no POST whose result would not fit', async () => {
  const site = await origin((_request, response) => response.end('x'.repeat(50_000)));
  const config = {
    store: { ...(await newStore()), maxBytes: 4e6 },
    limits: { hosts: { default: { rate: 0, concurrency: 1 } } },
  };
  const untilFull = (service) =>
    until('it is full', async () => (await service.call('/readyz')).status === 503);
  const first = await yard(config);
  await first.submit(urlsOn(site, 200), '?method=POST');
  await untilFull(first);
  await first.stop(5000);
  const sent = site.requests.length;
  await untilFull(await yard(config));
  expect(site.requests.length).toBe(sent);
});

test('uploads that fill the store leave room for the result of a POST in flight', async () => {
  const site = await hangingOrigin();
  const service = await yard({ store: { maxBytes: 4e6 } });
  const { id } = await service.submit([site.url], '?method=POST');
  await until('it is in flight', () => site.requests.length === 1);
  const upload = () => service.call('/v1/batches?delayMs=1h', { body: urlsOn(site, 2000) });
  await until('it is full', async () => (await upload()).status === 507);
  site.requests[0].response.end('x'.repeat(50_000));
  expect(await service.results(id)).toMatchObject([{ ok: true }]);
});
