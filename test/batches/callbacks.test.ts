import { Webhook } from 'standardwebhooks';
import { expect, onTestFinished, test } from 'vitest';
import { Deliveries } from '../../src/batches/deliveries/deliveries.js';
import { hangingOrigin, origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { failuresOf, storedRig } from '../support/stored-rig.js';
import { newStore, STORES, until, yard } from '../support/yard.js';

const secret = `whsec_${btoa('a secret of twenty-four b')}`;
const receiver = (...statuses) =>
  origin((_request, response) => response.writeHead(statuses.shift() ?? 204, { location: '/' }).end());
/** Returns a list that gains whether each try was delivered. */
function deliverOn({ store, balancer, clock }) {
  const tried = [];
  const events = {
    onTried: (_, isDelivered) => tried.push(isDelivered),
    onGivenUp() {},
    onError: expect.fail,
  };
  const deliveries = new Deliveries(store, balancer, clock, { maxAttempts: 5 }, events);
  onTestFinished(() => deliveries.stop());
  return tried;
}

const settled = (batch) => batch.callback.state !== 'pending';

test.each(STORES)('a callback is signed, and retried across a restart on %s', async (kind) => {
  const [hook, config] = [await receiver(500), { store: await newStore(kind), callbacks: { secret } }];
  const first = await yard(config);
  const { id } = await first.submit(['nope'], `?callbackUrl=${hook.url}/done`);
  expect((await first.untilStatus(id, (batch) => batch.callback.attempts)).callback).toMatchObject({
    state: 'pending',
    lastError: { code: 'http_status' },
  });
  await first.stop();
  const { callback, ...status } = await (await yard(config)).untilStatus(id, settled);
  expect(callback).toEqual({ url: `${hook.url}/done`, state: 'delivered', attempts: 2 });
  expect(hook.requests.map(({ body, headers }) => new Webhook(secret).verify(body, headers))).toEqual([
    status,
    status,
  ]);
  expect(new Set(hook.requests.map(({ headers }) => headers['webhook-id'])).size).toBe(1);
});

test.each([
  ['the guard refuses it', { egress: { allowPrivate: false } }, 204, 'blocked_address', 0],
  ['the receiver is gone', {}, 410, 'http_status', 1],
  ['its attempts are spent', { callbacks: { maxAttempts: 1 } }, 302, 'http_status', 1],
])('a callback fails when %s', async (_, config, status, code, requests) => {
  const [hook, service] = [await receiver(status), await yard(config)];
  const { id } = await service.submit({ jobs: ['nope'], callbackUrl: hook.url });
  expect((await service.untilStatus(id, settled)).callback).toMatchObject({
    state: 'failed',
    lastError: { code },
  });
  expect(await until('it is logged', () => service.logs.find((line) => line.includes('given up')))).toContain(
    id,
  );
  expect(hook.requests.map(({ headers }) => headers['webhook-signature'])).toEqual(
    Array(requests).fill(undefined),
  );
});

test('a slow receiver that is sent one callback at a time has each once, however long they queue', async () => {
  const site = await storedRig({ limits: { hosts: { default: { rate: 0, concurrency: 1 } } } }, ({ host }) =>
    host === 'hook.test' ? { after: 4000 } : {},
  );
  const tried = deliverOn(site);
  for (const _ of range(12)) await site.post(['http://a.test/'], { callbackUrl: 'http://hook.test/' });
  await site.clock.advance(60_000);
  expect([tried, site.sentTo('hook.test').length]).toEqual([Array(12).fill(true), 12]);
});

test('callbacks that hang count as no job, and take no place from callers', async () => {
  const [hook, site, service] = [
    await hangingOrigin(),
    await origin(),
    await yard({ server: { maxCallers: 1 } }),
  ];
  await service.submit({ jobs: ['nope'], callbackUrl: hook.url });
  await until('it hangs', () => hook.requests.length === 1);
  expect(await service.get('/v1/stats')).toMatchObject({ running: 0, queued: 0 });
  expect([(await service.fetch(site.url)).ok, (await service.fetch(site.url)).ok]).toEqual([true, true]);
});

test('a callback keeps its place in a long queue of callers', async () => {
  const site = await storedRig({ limits: { hosts: { 'hook.test': { rate: 2, burst: 1 } } } });
  const tried = deliverOn(site);
  site.submitMany(60, () => 'http://hook.test/caller');
  await site.post(['http://a.test/'], { callbackUrl: 'http://hook.test/' });
  for (const _ of range(80)) {
    site.submit('http://hook.test/caller');
    await site.clock.advance(500);
  }
  expect(tried).toEqual([true]);
});

test.each([
  ['hangs', { after: 3_600_000 }, 1],
  ['answers 503', { status: 503 }, 200],
  ['answers 429', { status: 429 }, 200],
])('a receiver that %s keeps no job from its host', async (_, answer, longestWaitMs) => {
  const limits = { hosts: { 'hook.test': { rate: 10, burst: 10, concurrency: 8 } } };
  const site = await storedRig({ limits }, ({ path }) => (path === '/results' ? answer : {}));
  const tried = deliverOn(site);
  for (const _ of range(100)) await site.post(['http://a.test/'], { resultsUrl: 'http://hook.test/results' });
  await site.clock.advance(20_000);
  const waits = [];
  for (const n of range(8)) {
    const postedAt = site.clock.now();
    await site.post([`http://hook.test/${n}`]);
    await site.clock.advance(4300);
    waits.push(site.requests.find(({ path }) => path === `/${n}`)?.at - postedAt);
  }
  expect([waits.filter((ms) => !(ms <= longestWaitMs)), new Set(tried)]).toEqual([[], new Set([false])]);
});

test('a receiver that hangs does not keep its host from being found up again', async () => {
  const limits = { hosts: { 'hook.test': { rate: 0, concurrency: 8 } } };
  const site = await storedRig({ limits }, ({ path }) =>
    path === '/results' ? { after: 3_600_000 } : { status: site.clock.now() < 5000 ? 502 : 200 },
  );
  deliverOn(site);
  const batch = await site.post(range(100, (n) => `http://hook.test/${n}`));
  await site.clock.advance(2000);
  for (const _ of range(20)) await site.post(['http://a.test/'], { resultsUrl: 'http://hook.test/results' });
  await site.clock.advance(10_000);
  expect([batch.results.length, failuresOf(batch)]).toEqual([100, []]);
});

test('a receiver that hangs leaves jobs a part of what an overloaded host was found to take', async () => {
  const limits = { hosts: { 'hook.test': { rate: 0, concurrency: 64 } } };
  const site = await storedRig({ limits }, ({ path }) =>
    path === '/results' ? { after: 3_600_000 } : { after: 50, status: site.open.size > 4 ? 503 : 200 },
  );
  deliverOn(site);
  const batch = await site.post(range(3000, (n) => `http://hook.test/${n}`));
  await site.clock.advance(6000);
  for (const _ of range(20)) await site.post(['http://a.test/'], { resultsUrl: 'http://hook.test/results' });
  const before = batch.results.length;
  await site.clock.advance(30_000);
  expect(batch.results.length - before).toBeGreaterThan(200);
});

test('a delivery is not timed as a job, nor given advice for one', async () => {
  const [hook, service] = [await receiver(503), await yard()];
  const { id } = await service.submit({ jobs: ['nope'], callbackUrl: hook.url });
  const { callback } = await service.untilStatus(id, (batch) => batch.callback.lastError);
  expect([callback.lastError.message, (await service.get('/v1/stats')).timed]).toEqual([
    'The server answered 503 Service Unavailable.',
    0,
  ]);
});

test('a 2xx is a delivery, even if its body cannot be read', async () => {
  const hook = await origin((_, response) =>
    response.setHeader('content-encoding', 'gzip').end('\x1f\x8b, not'),
  );
  const service = await yard();
  const { id } = await service.submit({ jobs: ['nope'], callbackUrl: hook.url });
  expect((await service.untilStatus(id, (batch) => batch.callback.attempts)).callback.state).toBe(
    'delivered',
  );
});
