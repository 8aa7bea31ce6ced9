import { describe, expect, test } from 'vitest';
import { chance } from '../../scripts/lib/random.js';
import { range } from '../support/range.js';
import { HANG, newGroup, REFUSED, rig, succeeded, UNLIMITED } from '../support/rig.js';

const workers = range(4, (n) => ({ proxy: `http://p${n}.test` }));
const isBad = ({ wayOut }) => wayOut === workers[0] || wayOut.proxy === workers[0].proxy;
const proxied = (script, rule = UNLIMITED) =>
  rig({ pools: { default: { workers, depth: 16 } }, limits: { hosts: { default: rule } } }, script);
const statesOf = ({ balancer }) => balancer.pools()[0].workers.map(({ state }) => state);
const expectNoneAside = (yard) => () =>
  statesOf(yard).includes('set_aside') && expect.fail('a worker is set aside');

describe.each([
  ['one host', 1, UNLIMITED],
  ['one host at the default limits', 1, {}],
  ['twenty hosts', 20, {}],
  ['a host for each URL', 1e6, {}],
])('over %s', (_, hosts, rule) => {
  const load = (yard, options) =>
    yard.submitMany(2000, (n) => ({ url: `http://h${n % hosts}.test/${n}`, ...options }), newGroup());

  test.each([
    [502, 0],
    [403, 0.01],
    [407, 0.01],
    [429, 0],
  ])('a proxy that answers %i at once is set aside, and comes back', async (status, mayFail) => {
    const yard = proxied(
      (request) => (isBad(request) && request.at < 300_000 ? { status } : { after: 200 }),
      rule,
    );
    const jobs = load(yard);
    await yard.clock.advance(6000);
    expect(statesOf(yard)).toEqual(['set_aside', 'healthy', 'healthy', 'healthy']);
    expect(yard.balancer.pools()[0].workers[0].error).toContain(status);
    await yard.clock.advance(400_000);
    expect(jobs.filter((job) => !succeeded(job)).length / jobs.length).toBeLessThanOrEqual(mayFail);
    expect(yard.requests.filter(isBad).length).toBeLessThan(100);
    load(yard);
    await yard.clock.advance(5000);
    expect(statesOf(yard)[0]).toBe('healthy');
  });

  test.each([
    ['is no HTTP proxy', { failure: { code: 'protocol', fault: 'permanent', message: 'No.' } }, {}],
    [
      'intercepts TLS',
      { failure: { code: 'tls', fault: 'permanent', message: 'No.', issuerUrl: undefined }, unsent: true },
      {},
    ],
    [
      'has an address of the wrong IP version',
      { failure: { code: 'connect', fault: 'undialled', message: 'No.' }, unsent: true },
      { method: 'POST', retries: 0 },
    ],
  ])('a worker that %s fails no job', async (_, answer, options) => {
    const yard = proxied((request) => (isBad(request) ? answer : { after: 200 }), rule);
    const jobs = load(yard, options);
    await yard.clock.advance(400_000);
    expect([jobs.filter(succeeded).length, statesOf(yard)[0]]).toEqual([2000, 'set_aside']);
  });

  test('it costs few POSTs, which are never sent twice', async () => {
    const yard = proxied((request) => (isBad(request) ? { status: 502 } : { after: 200 }), rule);
    const jobs = load(yard, { method: 'POST' });
    await yard.clock.advance(400_000);
    expect([yard.requests.length, jobs.filter(succeeded).length > 1900]).toEqual([2000, true]);
  });

  test.each([
    ['403', () => ({ status: 403 })],
    ['502', () => ({ status: 502 })],
    ['nothing', () => REFUSED],
    ['with a bad certificate', () => ({ failure: { code: 'tls', fault: 'permanent', message: 'No.' } })],
    ['500 to a third of its URLs', ({ path, at }) => ({ status: chance(path, at) < 0.33 ? 500 : 200 })],
    ['slowly to a tenth of them', ({ path }) => ({ after: chance(path) < 0.1 ? 3000 : 50 })],
  ])('hosts that answer %s everywhere set no worker aside', async (_, script) => {
    const yard = proxied((request) => ({ after: isBad(request) ? 5 : 50, ...script(request) }), rule);
    load(yard);
    await yard.clock.advance(100_000, expectNoneAside(yard));
  });
});

test('a failing host that always falls to one worker is not held against it', async () => {
  const yard = proxied(({ host }) => (host === 'bad.test' ? { status: 403 } : {}));
  for (let n = 0; n < 400; n++) {
    yard.submit(n % 4 ? 'http://good.test/' : 'http://bad.test/');
    await yard.clock.advance(10, expectNoneAside(yard));
  }
});

test('a slow proxy gets too few requests to show in the p99', async () => {
  const yard = proxied((request) => ({ after: isBad(request) ? 3000 : 200 }));
  const jobs = [];
  for (let n = 0; n < 1200; n++) {
    jobs.push(yard.submit('http://a.test/'));
    await yard.clock.advance(50);
  }
  await yard.clock.advance(3000);
  expect(jobs.map(({ durationMs }) => durationMs).sort((a, b) => a - b)[1187]).toBe(200);
  expect(yard.balancer.pools()[0].workers[0]).toMatchObject({
    state: 'set_aside',
    error: expect.stringContaining('3000 ms'),
  });
});

describe.each([
  ['differ', [workers[0], workers[1]]],
  ['are alike', 2],
])('where workers %s', (_, both) => {
  test.each([
    ['retry', {}, { status: 500 }],
    ['hedge', { hedgeAfterMs: 50 }, HANG],
  ])('a %s goes through another, even a busier one', async (_, options, first) => {
    const yard = rig({ pools: { default: { workers: both, depth: 8 } } }, ({ path, at }) =>
      path === '/held' ? HANG : path === '/brief' ? {} : at === 0 ? first : {},
    );
    const [job] = ['job', 'held', 'brief', 'held', 'brief', 'held'].map((path) =>
      yard.submit({ url: `http://${path}.test/${path}`, ...(path === 'job' && options) }),
    );
    await yard.clock.advance(1000);
    expect(job).toMatchObject({ error: undefined, attempts: 2, worker: 'default/2' });
  });
});

test.each([
  ['is waited out at no cost', [500, 20_000], 100],
  ['that lasts past downAfterMs fails the jobs', [500, 100_000], 0],
  ['that has never worked fails them at once', [0, 20_000], 0],
])('an outage of the only proxy %s', async (_, [from, to], good) => {
  const down = {
    failure: { code: 'connect', fault: 'way-out', message: 'Down.', isWayDown: true },
    unsent: true,
  };
  const yard = rig({ pools: { default: { workers: [workers[0]] } } }, ({ at }) =>
    at >= from && at < to ? down : {},
  );
  yard.submit('http://a.test/');
  await yard.clock.advance(1000);
  const jobs = yard.submitMany(
    from ? 100 : 1,
    (n) => ({ url: `http://h${n}.test/`, retries: 0 }),
    newGroup(),
  );
  await yard.clock.advance(60_000);
  expect([jobs.every(({ endedAt }) => endedAt), jobs.filter(succeeded).length]).toEqual([true, good]);
});
