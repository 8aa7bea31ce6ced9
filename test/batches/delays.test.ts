import { describe, expect, test } from 'vitest';
import { origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { burstOf, HANG, REFUSED } from '../support/rig.js';
import { failuresOf, storedRig } from '../support/stored-rig.js';
import { newStore, STORES, yard } from '../support/yard.js';

const HOUR = 3_600_000;
const at = (ms) => new Date(Date.UTC(2030, 0, 1) + ms).toISOString();

describe.each(STORES)('on %s', (kind) => {
  test('jobs start at their times, from the store, across a restart, and their deadlines count from then', async () => {
    const site = await storedRig({}, ({ path }) => ({ after: path === '/late' ? 5000 : 1 }), { kind });
    await site.clock.advance(500);
    const batch = await site.post([
      { url: 'http://a.test/delayed', delayMs: HOUR },
      { url: 'http://a.test/timed', runAt: at(600_000), deadlineMs: 1000 },
      { url: 'http://a.test/late', runAt: at(700_000), deadlineMs: 1000 },
      { url: 'http://a.test/past', runAt: at(-HOUR), deadlineMs: 1000 },
      'http://a.test/now',
    ]);
    await site.clock.advance(300_000);
    expect([site.jobsInMemory(), (await site.store.getBatch(batch.key)).nextRunAt]).toEqual([
      0,
      Date.parse(at(600_000)),
    ]);
    await site.restart();
    await site.clock.advance(HOUR);
    const started = Object.fromEntries(site.requests.map(({ path, at }) => [path, at]));
    expect(started).toEqual({
      '/now': 500,
      '/past': 500,
      '/timed': 600_000,
      '/late': 700_000,
      '/delayed': HOUR + 500,
    });
    expect(failuresOf(batch)).toMatchObject([{ index: 2, code: 'deadline' }]);
  });

  test('a long backoff is spent in the store, and a restart neither hastens nor resets it', async () => {
    const site = await storedRig({}, () => ({ status: 500 }), { kind });
    const batch = await site.post([
      {
        url: 'http://a.test/',
        method: 'POST',
        retryOn: [500],
        retries: 4,
        backoffMs: 60_000,
        maxBackoffMs: 240_000,
      },
    ]);
    for (let round = 0; round < 30; round++) {
      await site.clock.advance(25_000);
      expect(site.jobsInMemory()).toBe(0);
      await site.restart();
    }
    const sent = site.sentTo('a.test');
    const shares = [60, 120, 240, 240].map((seconds, n) => (sent[n + 1] - sent[n]) / (seconds * 1000));
    expect(shares.filter((share) => share >= 0.5 && share <= 1.001).length).toBe(4);
    expect([sent.length, batch.results[0].attempts]).toEqual([5, 5]);
  });

  test('pause, cancel and deadlines reach jobs that sleep', async () => {
    const site = await storedRig({}, ({ host }) => ({ status: host === 'bad.test' ? 500 : 200 }), { kind });
    const retrying = { url: 'http://bad.test/', backoffMs: HOUR };
    const paused = await site.post([{ url: 'http://a.test/', delayMs: 10_000 }]);
    const cancelled = await site.post([
      retrying,
      ...range(100, (n) => ({ url: 'http://b.test/', runAt: at(HOUR + n) })),
    ]);
    const expiring = await site.post([{ ...retrying, deadlineMs: 20_000 }]);
    await site.clock.advance(1000);
    await site.change(paused, { state: 'paused' });
    await site.change(cancelled, { state: 'cancelled' });
    await site.clock.advance(30_000);
    expect([paused.results, failuresOf(cancelled).length, cancelled.endedAt < 1500]).toEqual([[], 101, true]);
    expect(expiring.results).toMatchObject([{ code: 'deadline', attempts: 1, at: 20_000 }]);
    await site.change(paused, { state: 'running' });
    await site.clock.advance(100);
    expect([paused.results.length, site.requests.length]).toEqual([1, 3]);
  });

  test('many jobs that fall due at once obey their limits, in bounded memory', async () => {
    const site = await storedRig(
      { limits: { hosts: { default: { rate: 500, burst: 10, concurrency: 0 } } } },
      undefined,
      { kind, window: 1000 },
    );
    const batch = await site.post(
      range(4000, (n) => `http://h${n % 2}.test/${n}`),
      { defaults: { runAt: at(HOUR) } },
    );
    await site.clock.advance(1000);
    const { made } = site.calls;
    await site.clock.advance(HOUR - 2000);
    expect(site.calls.made - made).toBeLessThan(200);
    let most = 0;
    await site.clock.advance(10_000, () => (most = Math.max(most, site.jobsInMemory())));
    expect([batch.results.length, most <= 1100, burstOf(site.sentTo('h0.test'), 500) <= 10.01]).toEqual([
      4000,
      true,
      true,
    ]);
  });

  test('through the API: the status, the list, a delete, and what is refused', async () => {
    const [site, service] = [await origin(), await yard({ store: await newStore(kind) })];
    const waiting = await service.submit([site.url], `?delayMs=${HOUR}&name=later`);
    expect(Date.parse(waiting.nextRunAt) - Date.parse(waiting.createdAt)).toBe(HOUR);
    expect(
      await service.run(
        [{ url: site.url, runAt: '2020-01-01t00:00:00+02:00' }],
        `&delayMs=${HOUR}&name=later`,
      ),
    ).toMatchObject([{ ok: true }]);
    expect(await service.metric('jobs_sleeping')).toBe(1);
    const count = async (query) => (await service.get(`/v1/batches?${query}`)).batches.length;
    expect(
      await Promise.all(
        ['name=later', 'name=later&state=running', 'state=done,paused', 'name=late'].map(count),
      ),
    ).toEqual([2, 1, 1, 0]);
    await service.call(`/v1/batches/${waiting.id}`, { method: 'DELETE' });
    expect(await service.metric('jobs_queued')).toBe(0);
    await expect.poll(() => service.metric('jobs_sleeping')).toBe(0);
    for (const [path, options, clue] of [
      ['batches', { runAt: '2030-02-30T00:00:00Z' }, 'zone'],
      ['batches', { runAt: '2999-01-01T00:00:00Z' }, 'within a year'],
      ['batches', { runAt: at(0), delayMs: 1 }, 'one of them'],
      ['fetch', { delayMs: 1 }, '/v1/batches'],
    ])
      expect(
        (await service.problem(`/v1/${path}`, { body: { url: site.url, ...options } })).detail,
      ).toContain(clue);
  });
});

test('more batches wake at once than can be scanned one by one, and all run', async () => {
  const site = await storedRig({}, () => ({ after: 200 }), { window: 300 });
  const batches = await Promise.all(
    range(6000, (n) => site.post([{ url: `http://h${n}.test/`, runAt: at(5000) }], { id: `n${n}` })),
  );
  await site.clock.advance(120_000);
  expect(batches.filter(({ endedAt }) => endedAt).length).toBe(6000);
});

test.each(STORES)('on %s, the status says why a job waits for a retry', async (kind) => {
  const site = await origin((_, response) => response.writeHead(500).end());
  const service = await yard({ store: await newStore(kind) });
  const { id } = await service.submit([
    { url: site.url, delayMs: 2 * HOUR },
    { url: site.url, backoffMs: HOUR },
  ]);
  expect((await service.untilStatus(id, (batch) => batch.nextRetry)).nextRetry).toEqual({
    index: 1,
    attempts: 1,
    lastFailure: expect.stringContaining('500'),
  });
});

test.each([
  ['errs', { status: 500 }, 2000],
  ['errs', { status: 500 }, 20_000],
  ['hangs', HANG, 600_000],
  ['refuses', REFUSED, 2000],
  ['refuses', REFUSED, 600_000],
])('the probing of a host that %s (%#) sends no job before its own backoff', async (_, answer, backoffMs) => {
  const sent = [];
  const yard = await storedRig({}, (request) => sent.push(request) && answer);
  const batch = await yard.post(
    range(25, (n) => `http://a.test/${n}`),
    { defaults: { backoffMs, maxBackoffMs: backoffMs, retries: 2, timeoutMs: 1000 } },
  );
  await yard.clock.advance(10 * backoffMs + 60_000);
  const gaps = sent.flatMap(({ path, at }, n) => {
    const before = sent.slice(0, n).findLast((each) => each.path === path);
    return before ? at - before.at : [];
  });
  expect([gaps.length > 0, gaps.filter((ms) => ms < backoffMs / 2), batch.results.length]).toEqual([
    true,
    [],
    25,
  ]);
});

test.each([
  [{ status: 502 }, 5000, 120_000],
  [REFUSED, 5000, 550_000],
])(
  'jobs with a backoff of their own wait out an outage (%#), but not for ever',
  async (failure, backoffMs, outageMs) => {
    const isDown = ({ host, at }) => at > 300 && (at < outageMs || host === 'dead.test');
    const yard = await storedRig({ limits: { hosts: {} } }, (request) => (isDown(request) ? failure : {}));
    const post = (host) =>
      yard.post(
        range(40, (n) => `http://${host}/${n}`),
        { defaults: { backoffMs, retries: 1 } },
      );
    const [back, dead] = [await post('back.test'), await post('dead.test')];
    await yard.clock.advance(800_000);
    expect([back.results.length, failuresOf(back), dead.results.length]).toEqual([40, [], 40]);
  },
);
