import { describe, expect, test } from 'vitest';
import { retryAfterMs } from '../../src/ratelimit/learnt/retry-after.js';
import { HANG, newGroup, REFUSED, RESET, rig, succeeded } from '../support/rig.js';

const hosts = (rule) => ({ limits: { hosts: { default: { rate: 0, concurrency: 8, ...rule } } } });
const batchOf = (yard, count, options = {}) =>
  yard.submitMany(count, (n) => ({ url: `http://a.test/${n}`, ...options }), newGroup());
const wait = (value, status = 429) => ({ status, headers: { 'retry-after': value } });

describe('Retry-After', () => {
  const now = Date.UTC(2030, 0, 1);
  test.each([
    [{ 'retry-after': '120' }, 120_000],
    [{ 'retry-after': '0' }, 0],
    [{ 'retry-after': '1.5' }, 1500],
    [{ 'retry-after': 'Tue, 01 Jan 2030 00:00:30 GMT' }, 30_000],
    [{ 'retry-after': 'Tuesday, 01-Jan-30 00:00:30 GMT' }, 30_000],
    [{ 'retry-after': 'Tue Jan  1 00:00:30 2030' }, 30_000],
    [{ 'retry-after': 'Mon, 01 Jan 2001 00:00:30 GMT' }, 0],
    [{ 'retry-after': 'Mon, 01 Jan 2001 00:00:30 GMT', date: 'Mon, 01 Jan 2001 00:00:20 GMT' }, 10_000],
    ...['soon', '-5', '', 'in 2040'].map((value) => [{ 'retry-after': value }, undefined]),
  ])('%o is %s ms', (headers, expected) => expect(retryAfterMs(headers, now)).toBe(expected));

  test.each([
    [wait('5'), 5001],
    [wait('5', 503), 5001],
    [wait('999999'), 3_600_001],
  ])('%o pauses the whole host, and no other', async (answer, resumesAt) => {
    const yard = rig(hosts({ concurrency: 1 }), ({ at, host }) =>
      at === 0 && host === 'a.test' ? answer : {},
    );
    const jobs = batchOf(yard, 3);
    await yard.clock.advance(100);
    expect(yard.balancer.busiestHosts(1)[0]).toMatchObject({
      waitingFor: 'retry_after',
      queued: 3,
      pausedUntil: expect.any(String),
    });
    const other = yard.submit('http://b.test/');
    await yard.clock.advance(4e6);
    expect([other.endedAt, yard.sentTo('a.test')[1]]).toEqual([101, resumesAt]);
    expect(jobs.every(succeeded)).toBe(true);
  });

  test.each(['0', 'soon'])('"%s" gets backoff, not a spin', async (value) => {
    const yard = rig(hosts(), () => wait(value, 503));
    const [job] = batchOf(yard, 1);
    await yard.clock.advance(1e6);
    expect(job.attempts).toBe(3);
    expect(job.endedAt).toBeGreaterThan(300);
  });

  test('a host with a quota fails none of a batch', async () => {
    const used = new Map();
    const yard = rig(hosts({ concurrency: 64 }), ({ at }) => {
      const second = Math.floor(at / 1000);
      used.set(second, (used.get(second) ?? 0) + 1);
      return used.get(second) > 50 ? wait('1') : {};
    });
    const jobs = batchOf(yard, 1000);
    await yard.clock.advance(60_000);
    expect(jobs.every(succeeded)).toBe(true);
  });

  test.each([
    [1, wait('1')],
    [5000, wait('1')],
    [5000, { status: 429 }],
  ])('%i job(s) still end when the answer is %o for ever', async (count, answer) => {
    const yard = rig(hosts(), () => answer);
    const jobs = batchOf(yard, count);
    await yard.clock.advance(40_000);
    expect(jobs.every(({ error }) => error?.code === 'http_status')).toBe(true);
    expect(yard.requests.length).toBeLessThan(300);
    yard.expectAtRest();
  });
});

test('a bare 429 slows a host down, and it is sped up as it recovers', async () => {
  let [level, last] = [20, 0];
  const refusedAt = [];
  const yard = rig(hosts({ rate: 500, burst: 5 }), ({ at }) => {
    [level, last] = [Math.min(20, level + (at - last) * 0.05), at];
    if (at >= 20_000) return {};
    if (level < 1) return refusedAt.push(at) && { status: 429 };
    level--;
    return {};
  });
  const jobs = batchOf(yard, 9000);
  await yard.clock.advance(60_000);
  const sentIn = (from, to) => yard.sentTo('a.test').filter((at) => at >= from && at < to).length;
  expect(refusedAt.length / sentIn(0, 20_000)).toBeLessThan(0.05);
  expect(sentIn(10_000, 20_000)).toBeGreaterThan(350);
  expect(sentIn(30_000, 31_000)).toBe(500);
  expect(jobs.every(succeeded)).toBe(true);
});

describe('outages', () => {
  const faults = { refused: REFUSED, reset: RESET, 502: { status: 502 }, hanging: HANG };
  const paces = [{ rate: 200 }, { rate: 10 }, { rate: 1, concurrency: 1 }];
  test.each(
    Object.keys(faults).flatMap((fault) =>
      paces.flatMap((pace) => [0, 1500].map((from) => [fault, pace, from])),
    ),
  )('ten seconds of %s at %o from %i ms fail none of a large batch', async (fault, pace, from) => {
    const yard = rig(hosts(pace), ({ at }) => (at >= from && at < from + 10_000 ? faults[fault] : {}));
    const jobs = batchOf(yard, 600, { timeoutMs: 500 });
    await yard.clock.advance(1e6);
    expect(jobs.filter((job) => !succeeded(job)).length).toBe(0);
    yard.expectAtRest();
  });

  test('a host that stays down is probed with backoff, then its backlog fails at once', async () => {
    const yard = rig(hosts(), ({ at }) => (at < 31_000 ? REFUSED : {}));
    const jobs = batchOf(yard, 5000);
    await yard.clock.advance(29_000);
    expect(jobs.filter(({ error }) => error).length).toBe(0);
    expect(yard.balancer.busiestHosts(1)[0].waitingFor).toBe('host_down');
    await yard.clock.advance(2000);
    expect(jobs.every(({ error }) => error?.code === 'connect')).toBe(true);
    expect(jobs[4999].error.message).toContain('limits.downAfterMs');
    expect(yard.requests.length).toBeLessThan(40);

    const later = batchOf(yard, 50);
    await yard.clock.advance(5000);
    expect(later.every(succeeded)).toBe(true);
  });

  test('the last job of a large batch outlasts an outage too', async () => {
    const yard = rig(hosts({ rate: 10, burst: 1 }), ({ at }) => (at >= 4900 && at < 14_900 ? REFUSED : {}));
    const jobs = batchOf(yard, 50);
    await yard.clock.advance(30_000);
    expect(jobs.every(succeeded)).toBe(true);
  });

  test('URLs that always fail, among others that work, are no outage', async () => {
    const yard = rig(hosts(), ({ path }) => ({ status: path.endsWith('9') ? 500 : 200 }));
    const jobs = batchOf(yard, 500);
    await yard.clock.advance(1000);
    expect(jobs.filter((job) => !succeeded(job)).map(({ attempts }) => attempts)).toEqual(Array(50).fill(3));
  });

  test('a few jobs for a closed port spend their retries and fail soon', async () => {
    const yard = rig(hosts(), () => REFUSED);
    const jobs = batchOf(yard, 5);
    await yard.clock.advance(1000);
    expect(jobs.map(({ attempts }) => attempts)).toEqual([3, 3, 3, 3, 3]);
  });

  test.each([1, 2])('URLs that each fail %i time(s) and then work are no outage', async (failures) => {
    const tries = new Map();
    const yard = rig(hosts(), ({ path }) => ({
      status: tries.set(path, (tries.get(path) ?? 0) + 1).get(path) > failures ? 200 : 503,
    }));
    const jobs = batchOf(yard, 150);
    await yard.clock.advance(10_000);
    expect(jobs.every(succeeded)).toBe(true);
  });

  test('the retry budget keeps a host that only errs from getting three times the load', async () => {
    const yard = rig(hosts({ rate: 100 }), () => ({ status: 500 }));
    const jobs = [];
    const group = newGroup();
    for (let wave = 0; wave < 100; wave++) {
      jobs.push(...yard.submitMany(30, () => 'http://a.test/', group));
      await yard.clock.advance(5000);
    }
    expect(jobs.every(({ response }) => response?.status === 500)).toBe(true);
    expect(yard.requests.length).toBeLessThan(3000 * 1.3);
    expect(jobs.some(({ error }) => error.message.includes('not tried again'))).toBe(true);
  });
});

describe('a long request from before an outage does not keep it from ending', () => {
  const LONG = { url: 'http://a.test/long', timeoutMs: 600_000 };

  test('on a host whose probe was cut off by a deadline', async () => {
    const { clock, submit, submitMany } = rig({}, ({ path, at }) =>
      path === '/long' || path === '/probe' ? HANG : { status: at > 100 && at < 5000 ? 502 : 200 },
    );
    submitMany(2, (n) => (n ? LONG : 'http://a.test/'), newGroup());
    await clock.advance(200);
    const jobs = submitMany(25, (n) => `http://a.test/${n}`, newGroup());
    await clock.advance(1500);
    submit({ url: 'http://a.test/probe', deadlineMs: 4000 });
    await clock.advance(10_000);
    expect(jobs.filter(succeeded)).toHaveLength(25);
  });

  test('at a proxy', async () => {
    const failure = { code: 'connect', fault: 'way-out', message: 'Away.', isWayDown: true };
    const { clock, submitMany } = rig({ pools: { default: { workers: 1 } } }, ({ path, at }) =>
      path === '/long' ? HANG : at > 100 && at < 700 ? { failure, unsent: true } : {},
    );
    submitMany(2, (n) => (n ? LONG : 'http://a.test/'), newGroup());
    await clock.advance(200);
    const jobs = submitMany(5, (n) => `http://a.test/${n}`, newGroup());
    await clock.advance(5000);
    expect(jobs.filter(succeeded)).toHaveLength(5);
  });
});

test('every worker comes back after an outage that outlasted downAfterMs', async () => {
  const failure = { code: 'connect', fault: 'way-out', message: 'Away.', isWayDown: true };
  const { clock, balancer, submitMany } = rig({ limits: { downAfterMs: 2000 } }, ({ at }) =>
    at > 100 && at < 20_000 ? { failure, unsent: true } : {},
  );
  for (let second = 0; second < 60; second++) {
    submitMany(8, () => ({ url: 'http://a.test/', retries: 0 }), newGroup());
    await clock.advance(1000);
  }
  expect(balancer.pools()[0].workers.map(({ state }) => state)).toEqual(Array(4).fill('healthy'));
});

test.each([1, 100])(
  'a proxy that hangs up on everything for a while is waited for, with %i hosts',
  async (hosts) => {
    const failure = { code: 'connect', fault: 'way-out', message: 'Hung up.', mayBeTheHost: true };
    const limits = { hosts: { default: { rate: 10 } }, global: { rate: 20, burst: 1 } };
    const { clock, submitMany } = rig({ limits }, ({ at }) => (at > 100 && at < 12_000 ? { failure } : {}));
    const jobs = submitMany(100, (n) => `http://h${n % hosts}.test/`, newGroup());
    await clock.advance(60_000);
    expect(jobs.filter(succeeded).length).toBeGreaterThanOrEqual(95);
  },
);
