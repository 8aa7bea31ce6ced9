// What the feeder keeps in memory, and what it leaves in the store.
import { describe, expect, test } from 'vitest';
import { WEB_ANSWER_MS, webList } from '../../scripts/lib/web-list.js';
import { range } from '../support/range.js';
import { HANG, REFUSED, UNLIMITED } from '../support/rig.js';
import { failuresOf, storedRig } from '../support/stored-rig.js';
import { STORES } from '../support/yard.js';

const slots = (depth) => ({ pools: { default: { workers: 1, depth } } });
const PAUSE = { status: 429, headers: { 'retry-after': '60' } };

test('a web-like list takes as long as its busiest host, and its dead hosts are written off', async () => {
  const { pages, sites, idealMs } = webList();
  const config = { limits: { hosts: {} }, pools: { default: { workers: 4, depth: 64 } } };
  const yard = await storedRig(config, ({ path }) => {
    const { kind } = sites[path.split('/')[1]];
    const moves = kind === 'redirects' && !path.endsWith('/');
    const answer = { after: WEB_ANSWER_MS, ...(moves && { status: 301, headers: { location: `${path}/` } }) };
    return { hangs: HANG, refuses: REFUSED }[kind] ?? answer;
  });
  const batch = await yard.post(pages.map(({ site, path }) => `http://s${site}.test${path}`));
  await yard.clock.advance(180_000);
  const good = batch.results.filter(({ index }) => /good|redirects/.test(sites[pages[index].site].kind));
  expect(failuresOf({ results: good })).toEqual([]);
  expect(good.at(-1).at / idealMs).toBeLessThan(1.03);
  expect(batch.results.length).toBe(12_000);
});

describe.each(STORES)('on %s', (kind) => {
  const small = { kind, window: 960 };
  async function postEach(yard, count, urlOf, labels) {
    const batches = [];
    for (let n = 0; n < count; n++) batches.push(await yard.post([urlOf(n)], labels));
    return batches;
  }

  test('a few URLs and a caller do not wait for a large batch of slow hosts', async () => {
    const yard = await storedRig({ ...slots(256), limits: { hosts: {} } }, () => ({ after: 1000 }), { kind });
    await yard.post(range(30_000, (n) => `http://h${n % 900}.test/${n}`));
    for (const at of [100, 3100, 6100]) {
      await yard.clock.advance(at - yard.clock.now());
      const few = await yard.post(range(10, (n) => `http://new${at}-${n}.test/`));
      const caller = yard.submit(`http://caller${at}.test/`);
      await yard.clock.advance(1100);
      expect([few.endedAt < at + 1100, caller.queuedMs]).toEqual([true, 0]);
    }
    expect(yard.open.size).toBeGreaterThanOrEqual(224);
  });

  test.each([
    ['one paused host', () => 'paused'],
    ['a paused host each', (n) => `paused${n}`],
  ])('batches that wait on %s delay no other, and cost nothing while they wait', async (_, hostOf) => {
    const yard = await storedRig(
      {},
      ({ host, at }) => (host.startsWith('paused') && at < 1000 ? PAUSE : {}),
      small,
    );
    for (const host of new Set(range(400, hostOf))) yard.submit({ url: `http://${host}.test/`, retries: 0 });
    await yard.clock.advance(10);
    const waiting = await postEach(yard, 400, (n) => `http://${hostOf(n)}.test/${n}`);
    await yard.clock.advance(1000);
    const others = await postEach(yard, 20, (n) => `http://other${n}.test/`);
    await yard.clock.advance(10);
    expect(others.filter(({ endedAt }) => !endedAt)).toEqual([]);
    expect(yard.jobsInMemory()).toBeLessThan(hostOf(1) === hostOf(2) ? 2 : 100);
    const { made } = yard.calls;
    await yard.clock.advance(50_000);
    expect(yard.calls.made).toBe(made);
    await yard.clock.advance(12_000);
    expect(waiting.filter((batch) => !batch.endedAt || failuresOf(batch).length)).toEqual([]);
  });

  test.each([
    ['one host', () => 'a'],
    ['a host each', (n) => `h${n}`],
  ])('a burst of one-job batches for %s runs oldest first, and a high one goes ahead', async (_, hostOf) => {
    const yard = await storedRig(slots(4), () => ({ after: 40 }), small);
    await postEach(yard, 500, (n) => `http://${hostOf(n)}.test/${n}`);
    await yard.clock.advance(1000);
    const urgent = await yard.post([`http://${hostOf(999)}.test/urgent`], { priority: 'high' });
    await postEach(yard, 20, (n) => `http://${hostOf(500 + n)}.test/${500 + n}`);
    await yard.clock.advance(8000);
    expect(urgent.endedAt).toBeLessThan(1200);
    expect(yard.requests.map(({ path }) => path).filter((path) => path !== '/urgent')).toEqual(
      range(520, (n) => `/${n}`),
    );
  });

  test('hosts that wait for their rate make room for those not yet in memory', async () => {
    const yard = await storedRig(
      { limits: { hosts: { default: { rate: 0.2, burst: 1 } } } },
      undefined,
      small,
    );
    const batch = await yard.post(range(100 * 30, (n) => `http://h${n % 100}.test/${n}`));
    await yard.clock.advance(4900, () => expect(yard.jobsInMemory()).toBeLessThanOrEqual(990));
    expect(batch.results.length).toBe(100);
  });

  test("a batch's longest host starts at once, wherever it stands in the list", async () => {
    const yard = await storedRig({ ...slots(32), limits: { hosts: {} } }, () => ({ after: 100 }), small);
    await yard.post([
      ...range(1500, (n) => `http://h${n}.test/`),
      ...range(100, (n) => `http://zz.test/${n}`),
    ]);
    await yard.clock.advance(1000);
    expect(yard.sentTo('zz.test').length).toBeGreaterThan(17);
  });

  test('more large batches than a host has seats for all get their turn', async () => {
    const yard = await storedRig(
      { limits: { hosts: { default: { rate: 200, burst: 1 } } } },
      undefined,
      small,
    );
    const batches = [];
    for (let b = 0; b < 14; b++) batches.push(await yard.post(range(300, (n) => `http://a.test/${b}/${n}`)));
    await yard.clock.advance(5000);
    expect(Math.min(...batches.map(({ results }) => results.length))).toBeGreaterThanOrEqual(30);
    expect(yard.requests.length).toBeGreaterThan(990);
  });

  test('batches that wait for a full pool leave room for those of an idle one', async () => {
    const pools = { stuck: { workers: 1, depth: 1 } };
    const yard = await storedRig({ pools }, ({ host }) => (host === 'ok.test' ? {} : HANG), small);
    await postEach(yard, 300, (n) => `http://h${n}.test/`, { defaults: { pool: 'stuck' } });
    await yard.clock.advance(8000);
    const other = await yard.post(['http://ok.test/']);
    await yard.clock.advance(1000);
    expect(other.endedAt).toBeLessThan(9000);
  });

  test('a deadline and a cancel reach jobs that wait in the store', async () => {
    const yard = await storedRig({}, () => PAUSE, small);
    await yard.post(range(2, (n) => `http://a.test/${n}`));
    await yard.clock.advance(100);
    const timed = await yard.post(
      range(99, () => 'http://a.test/'),
      { defaults: { deadlineMs: 5000 } },
    );
    const cancelled = await yard.post(range(99, () => 'http://a.test/'));
    await yard.clock.advance(1000);
    await yard.change(cancelled, { state: 'cancelled' });
    await yard.clock.advance(5000);
    expect([timed.results[98].code, cancelled.results[98].code]).toEqual(['deadline', 'cancelled']);
    expect([timed.results[0].at >= 5100, timed.endedAt < 5200, cancelled.endedAt < 1200]).toEqual([
      true,
      true,
      true,
    ]);
  });

  test('jobs that are redirected to a paused host leave room for other batches, and all end', async () => {
    const script = ({ host, path, at }) => {
      if (host.startsWith('short')) return { status: 302, headers: { location: `http://busy.test${path}` } };
      return host === 'busy.test' && at < 1000 ? PAUSE : {};
    };
    const yard = await storedRig({ limits: { hosts: { default: UNLIMITED } } }, script, {
      kind,
      window: 2000,
    });
    const redirected = await yard.post(range(4000, (n) => `http://short${n % 4}.test/${n}`));
    await yard.clock.advance(1000);
    const other = await yard.post(['http://other.test/']);
    await yard.clock.advance(1000);
    expect(other.endedAt).toBeDefined();
    await yard.clock.advance(61_000);
    expect([redirected.results.length, failuresOf(redirected)]).toEqual([4000, []]);
  });
});

test.each(STORES)(
  'POSTs that %s cannot mark as sent give back their slots, and go once it can',
  async (kind) => {
    const errors = [];
    const yard = await storedRig(slots(4), undefined, { kind, onError: (error) => errors.push(error) });
    yard.store.commit = () => Promise.reject(new Error('down'));
    const batch = await yard.post(
      range(10, (n) => `http://a.test/${n}`),
      { defaults: { method: 'POST' } },
    );
    await yard.clock.advance(2000);
    const caller = yard.submit('http://b.test/');
    await yard.clock.advance(10);
    expect([errors.length > 0, caller.response?.status, yard.sentTo('a.test')]).toEqual([true, 200, []]);
    delete yard.store.commit;
    await yard.clock.advance(2000);
    expect(batch.results.map(({ code, attempts }) => [code, attempts])).toEqual(
      Array(10).fill([undefined, 1]),
    );
    expect(yard.sentTo('a.test')).toHaveLength(10);
  },
);

test.each(STORES)('on %s, a pause leaves no job waiting for a slow one beside it', async (kind) => {
  const limits = { hosts: { default: { rate: 5, burst: 1 } } };
  const yard = await storedRig({ limits }, ({ path }) => ({ after: path === '/0' ? 20_000 : 10 }), { kind });
  const [resumed, left] = [
    await yard.post(range(10, (n) => `http://a.test/${n}`)),
    await yard.post(range(10, (n) => `http://b.test/${n}`)),
  ];
  const after = async (ms, batch, state) => {
    await yard.clock.advance(ms);
    await yard.change(batch, { state });
  };
  await after(500, resumed, 'paused');
  await after(0, left, 'paused');
  await after(500, resumed, 'running');
  await yard.clock.advance(2000);
  expect([resumed.results.length, left.results.length, yard.jobsInMemory()]).toEqual([9, 2, 2]);
  await yard.clock.advance(20_000);
  expect([resumed.results.length, left.results.length, yard.jobsInMemory()]).toEqual([10, 3, 0]);
  await after(0, left, 'running');
  await yard.clock.advance(2000);
  expect([left.results.length, failuresOf(left), yard.sentTo('b.test').length]).toEqual([10, [], 10]);
});

test.each(STORES)(
  'on %s, evicted jobs do not wait for a long request beside them, and keep their deadline',
  async (kind) => {
    const limits = { hosts: { default: { rate: 1, burst: 1 } } };
    const script = ({ path }) => ({ after: path === '/long' ? 300_000 : 10 });
    const yard = await storedRig({ limits }, script, { kind, window: 240 });
    const beside = (host, defaults) =>
      yard.post(
        range(30, (n) => `http://${host}/${n || 'long'}`),
        { defaults: { timeoutMs: 600_000, ...defaults } },
      );
    const [plain, timed] = [await beside('a.test'), await beside('b.test', { deadlineMs: 5000 })];
    const crowd = await yard.post(range(600, (n) => `http://other${n % 20}.test/${n}`));
    await yard.clock.advance(5200);
    expect(timed.results.length).toBe(30);
    await yard.clock.advance(200_000);
    expect([plain.results.length, yard.sentTo('a.test').length, crowd.results.length]).toEqual([29, 30, 600]);
  },
);

test('an evicted host does not take its seat back before those that wait for one', async () => {
  const config = { limits: { hosts: { default: { rate: 0, concurrency: 2 } } } };
  const yard = await storedRig(config, () => ({ after: 3000 }), { window: 480 });
  const batch = await yard.post(range(900, (n) => `http://h${n % 30}.test/${n}`));
  await yard.clock.advance(100_000);
  // Each host needs 45 s.
  expect(batch.endedAt).toBeLessThan(55_000);
});

test('a batch that is resumed late in its turn at a shared host costs few reads', async () => {
  const yard = await storedRig({ limits: { hosts: { default: { rate: 1, burst: 1 } } } }, () => ({
    after: 900,
  }));
  const post = (path) => yard.post(range(70, (n) => `http://a.test/${path}${n}`));
  const batches = [await post('a'), await post('b')];
  await yard.clock.advance(26_500);
  for (const state of ['paused', 'running']) await yard.change(batches[1], { state });
  await yard.clock.advance(120_000);
  expect([batches.map(({ results }) => results.length), yard.calls.made < 1000]).toEqual([[70, 70], true]);
});
