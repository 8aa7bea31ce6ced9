// Each is judged by what the origin saw.
import { describe, expect, test } from 'vitest';
import { range } from '../support/range.js';
import { burstOf, HANG, newGroup, REFUSED, rig, succeeded } from '../support/rig.js';
import { failuresOf, storedRig } from '../support/stored-rig.js';
import { STORES } from '../support/yard.js';

const EPOCH = Date.UTC(2030, 0, 1);
const urls = (count, host = 'api.test') => range(count, (n) => `http://${host}/${n}`);
const concurrency = (most, more) => ({
  limits: { hosts: { default: { rate: 0, concurrency: most } }, ...more },
});

const FAMILIES = {
  github: (left, ms, at) => ({
    'x-ratelimit-remaining': `${left}`,
    'x-ratelimit-reset': `${(EPOCH + at + ms) / 1000}`,
  }),
  'epoch in ms': (left, ms, at) => ({
    'x-ratelimit-remaining': `${left}`,
    'x-ratelimit-reset': `${EPOCH + at + ms}`,
  }),
  ietf: (left, ms) => ({
    ratelimit: `"default";r=${left};t=${Math.ceil(ms / 1000)}`,
    'ratelimit-policy': '"default";q=100;w=60',
  }),
  'ietf, as a dictionary': (left, ms) => ({
    ratelimit: `limit=100, remaining=${left}, reset=${Math.ceil(ms / 1000)}`,
  }),
  'ietf, as three headers': (left, ms) => ({
    'ratelimit-remaining': `${left}`,
    'ratelimit-reset': `${Math.ceil(ms / 1000)}`,
  }),
  openai: (left, ms) => ({
    'x-ratelimit-remaining-requests': `${left}`,
    'x-ratelimit-reset-requests': `${ms / 1000}s`,
  }),
  anthropic: (left, ms, at) => ({
    'anthropic-ratelimit-requests-remaining': `${left}`,
    'anthropic-ratelimit-requests-reset': new Date(EPOCH + at + ms).toISOString(),
  }),
};

/** Allows 100 requests a minute for each credential. */
function quotaOrigin(family = FAMILIES.github) {
  const used = new Map();
  const seen = { refused: 0, used };
  seen.script = ({ at, headers, host }) => {
    if (host !== 'api.test') return {};
    const window = `${headers.authorization} ${Math.floor(at / 60_000)}`;
    const isRefused = used.get(window) === 100;
    if (isRefused) seen.refused++;
    else used.set(window, (used.get(window) ?? 0) + 1);
    const said = family(100 - used.get(window), 60_000 - (at % 60_000), at);
    return {
      after: 20 + (used.get(window) % 7),
      status: isRefused ? 403 : 200,
      headers: { ...said, date: new Date(EPOCH + at).toUTCString() },
    };
  };
  return seen;
}

describe('a quota that is announced', () => {
  test.each(Object.keys(FAMILIES))('is used up and not passed: %s', async (name) => {
    const site = quotaOrigin(FAMILIES[name]);
    const yard = rig(concurrency(32), site.script);
    const jobs = yard.submitMany(400, (n) => `http://api.test/${n}`, newGroup());
    await yard.clock.advance(30_000);
    expect(yard.balancer.busiestHosts(1)).toMatchObject([{ waitingFor: 'quota', quota: { remaining: 0 } }]);
    await yard.clock.advance(270_000);
    expect(jobs.filter(succeeded).length).toBe(400);
    expect(site.refused).toBeLessThanOrEqual(8);
    expect(Math.min(...[...site.used.values()].slice(0, 4))).toBeGreaterThanOrEqual(90);
    yard.expectAtRest();
  });

  test.each(STORES)('holds for each credential apart, among other hosts, on %s', async (kind) => {
    const site = quotaOrigin();
    const yard = await storedRig(concurrency(8), site.script, { kind });
    const as = (authorization, count) => urls(count).map((url) => ({ url, headers: { authorization } }));
    const [large, small] = [
      await yard.post(as('a', 250)),
      await yard.post([...as('b', 90), ...urls(50, 'other.test')]),
    ];
    await yard.clock.advance(130_000);
    expect([small.endedAt < 5000, large.results.length, failuresOf(large), site.refused]).toEqual([
      true,
      250,
      [],
      0,
    ]);
  });

  test('a 403 that does not speak of a spent quota is an answer, and maxPauseMs caps one that does', async () => {
    const spent = { 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': '86400' };
    const yard = rig(concurrency(1, { maxPauseMs: 5000 }), ({ path, at }) =>
      path === '/private'
        ? { status: 403, headers: { ...spent, 'x-ratelimit-remaining': '9' } }
        : at < 1000
          ? { status: 403, headers: spent }
          : {},
    );
    const [forbidden, waiting] = ['private', 'open'].map((path) =>
      yard.submit(`http://api.test/${path}`, newGroup()),
    );
    await yard.clock.advance(6000);
    expect([
      forbidden.attempts,
      forbidden.response.status,
      succeeded(waiting),
      waiting.endedAt > 5000,
    ]).toEqual([1, 403, true, true]);
  });

  test.each([
    { 'x-ratelimit-remaining': '-1', 'x-ratelimit-reset': '60' },
    { 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': 'soon' },
    { ratelimit: 'r=;t=' },
  ])('is ignored if malformed: %j', async (headers) => {
    const yard = rig(concurrency(1), () => ({ headers }));
    const jobs = yard.submitMany(20, (n) => `http://api.test/${n}`, newGroup());
    await yard.clock.advance(100);
    expect(jobs.every(succeeded)).toBe(true);
  });
});

describe('an origin that is overloaded', () => {
  test.each([
    [503, 64],
    [529, 0],
  ])('answers %d beyond 10 at a time, and is kept nearly full', async (status, most) => {
    let ends = [];
    const yard = await storedRig(concurrency(most), ({ at }) => {
      ends = ends.filter((end) => end > at);
      if (ends.length >= 10) return { status };
      ends.push(at + 100);
      return { after: 100 };
    });
    const batch = await yard.post(urls(1500));
    await yard.clock.advance(60_000);
    expect([batch.results.length, failuresOf(batch)]).toEqual([1500, []]);
    expect(15_000 / batch.endedAt).toBeGreaterThan(0.8);
  });

  test('a URL that always answers 503 does not slow its host', async () => {
    const yard = await storedRig(concurrency(16), ({ path }) =>
      path === '/7' ? { status: 503 } : { after: 100 },
    );
    const batch = await yard.post(urls(1600));
    await yard.clock.advance(60_000);
    expect([failuresOf(batch).map(({ index }) => index), batch.endedAt < 10_700]).toEqual([[7], true]);
  });
});

describe('an outage', () => {
  const downBetween =
    (from, to, how = REFUSED) =>
    ({ at }) =>
      at >= from && at < to ? how : { after: 50 };

  test.each([REFUSED, { status: 502 }, { status: 503 }])(
    'of 40 s is waited out if the host was answering: %j',
    async (how) => {
      const yard = await storedRig(concurrency(8), downBetween(500, 40_500, how));
      const batch = await yard.post(urls(1000));
      await yard.clock.advance(70_000);
      expect([batch.results.length, failuresOf(batch)]).toEqual([1000, []]);
    },
  );

  test.each([
    [{}, 0, 30_000],
    [{ outageMs: 100_000 }, 500, 100_000],
    [{ downAfterMs: 5000 }, 500, 5000],
  ])('with %j, from %d ms on and for good, ends the backlog after %d ms', async (limits, from, afterMs) => {
    const yard = await storedRig(concurrency(8, limits), downBetween(from, Infinity));
    const batch = await yard.post(urls(1000));
    await yard.clock.advance(200_000);
    expect(batch.endedAt).toBeGreaterThanOrEqual(afterMs);
    expect(batch.endedAt).toBeLessThan(afterMs + 12_000);
  });

  test('writes off no job before its own retries would have ended it', async () => {
    const yard = await storedRig(concurrency(8), downBetween(0, 50_000));
    const batch = await yard.post(urls(40), { defaults: { retries: 100, deadlineMs: 86_400_000 } });
    await yard.clock.advance(90_000);
    expect([batch.results.length, failuresOf(batch)]).toEqual([40, []]);
  });
});

describe('our own resolver', () => {
  const FAILED = { failure: { code: 'dns', fault: 'resolver', message: 'SERVFAIL.' }, unsent: true };
  const manyHosts = range(3000, (n) => `http://h${n}.test/`);

  test('fails for 15 s: dispatch waits, and says why', async () => {
    const yard = await storedRig({}, ({ at }) => (at < 15_000 ? FAILED : { after: 20 }));
    const batch = await yard.post(manyHosts);
    await yard.clock.advance(10_000);
    expect(yard.balancer.busiestHosts(5).map(({ waitingFor }) => waitingFor)).toContain('dns');
    await yard.clock.advance(50_000);
    expect([batch.results.length, failuresOf(batch)]).toEqual([3000, []]);
  });

  test('refuses over 200 lookups a second: none fails', async () => {
    const asked = new Map();
    const yard = await storedRig({}, ({ at }) => {
      const second = Math.floor(at / 1000);
      asked.set(second, (asked.get(second) ?? 0) + 1);
      return asked.get(second) > 200 ? FAILED : { after: 20 };
    });
    const batch = await yard.post(manyHosts);
    await yard.clock.advance(60_000);
    expect([batch.results.length, failuresOf(batch)]).toEqual([3000, []]);
  });
});

test('retryOn chooses the statuses, and is consent to send a POST again', async () => {
  const yard = rig({}, ({ host }) => ({ status: Number(host.slice(1, 4)) }));
  const jobs = [
    { url: 'http://a503.test', method: 'POST' },
    { url: 'http://b503.test', method: 'POST', retryOn: [503] },
    { url: 'http://c500.test', retryOn: [503] },
    { url: 'http://d409.test', retryOn: [409] },
    { url: 'http://e529.test' },
  ].map((job) => yard.submit(job, newGroup()));
  await yard.clock.advance(60_000);
  expect(jobs.map(({ attempts }) => attempts)).toEqual([1, 3, 1, 3, 3]);
  expect(jobs[0].error.message).toContain('retryOn');
});

describe('named limits', () => {
  const named = { tokens: { rate: 6000, periodMs: 60_000 }, 'tenant:*': { rate: 0, concurrency: 1 } };

  test.each(STORES)(
    'are spent by weight, across hosts and pools, and block no one else, on %s',
    async (kind) => {
      const yard = await storedRig({ limits: { named }, pools: { other: {} } }, undefined, { kind });
      const costly = range(40, (n) => ({
        url: `http://h${n % 4}.test/costly`,
        pool: n % 3 ? 'default' : 'other',
        limits: { tokens: 50 },
      }));
      const batch = await yard.post([...costly, ...urls(100, 'h0.test')]);
      await yard.clock.advance(25_000);
      const sent = yard.requests.filter(({ path }) => path === '/costly').map(({ sentAt }) => sentAt);
      expect(burstOf(sent, 2)).toBeLessThanOrEqual(2.01);
      expect(batch.endedAt).toBeLessThan(20_000);
      expect(batch.results.filter(({ index, at }) => index >= 40 && at < 500).length).toBe(100);
    },
  );

  test('a cost above the burst goes, and is paid off before the next', async () => {
    const yard = rig({ limits: { named } });
    yard.submitMany(3, (n) => ({ url: `http://h${n}.test/`, limits: { tokens: 1000 } }), newGroup());
    await yard.clock.advance(60_000);
    expect(yard.requests.map(({ sentAt }) => Math.round(sentAt / 1000))).toEqual([0, 10, 20]);
  });

  test('a pattern gives each name a limit of its own', async () => {
    const yard = rig({ limits: { named } }, () => ({ after: 100 }));
    const jobs = yard.submitMany(
      30,
      (n) => ({ url: 'http://a.test/', limits: { [`tenant:${n % 10}`]: 1 } }),
      newGroup(),
    );
    await yard.clock.advance(150);
    expect([yard.open.size, yard.balancer.busiestHosts(1)[0].waitingFor]).toEqual([10, 'named_limit']);
    await yard.clock.advance(300);
    expect(jobs.every(succeeded)).toBe(true);
    yard.expectAtRest();
  });
});

test.each([
  ['known of already', true],
  ['not yet known of', false],
])(
  "another credential's requests hold up a quota no longer than they run, where quotas were %s",
  async (_, wereKnown) => {
    const yard = rig(concurrency(0), ({ path, at }) =>
      path === '/slow' ? HANG : { headers: FAMILIES.github(10, 3_600_000, at) },
    );
    const as = (key, path, more) => ({
      url: `http://api.test${path}`,
      headers: { authorization: key },
      ...more,
    });
    if (wereKnown) yard.submit(as('z', '/'));
    await yard.clock.advance(10);
    yard.submitMany(6, () => as('x', '/slow', { timeoutMs: 1000, retries: 0 }));
    await yard.clock.advance(100);
    yard.submit(as('y', '/'));
    await yard.clock.advance(100);
    const job = yard.submit(as('y', '/'));
    await yard.clock.advance(1000);
    expect(succeeded(job)).toBe(true);
  },
);

test("a 503's Retry-After wins over a quota that resets sooner", async () => {
  const headers = { 'retry-after': '8', 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': '1' };
  const { clock, submitMany, sentTo } = rig(concurrency(1), ({ at }) =>
    at < 10 ? { status: 503, headers } : {},
  );
  submitMany(3, (n) => `http://api.test/${n}`, newGroup());
  await clock.advance(10_000);
  expect(sentTo('api.test')[1]).toBeGreaterThanOrEqual(8000);
});

test.each([
  ['with Retry-After: 0', { rate: 100 }, { 'retry-after': '0' }, 60],
  ['on a host that is allowed 30 a minute', { rate: 30, periodMs: 60_000 }, {}, 8],
])('429s slow the pace %s', async (_, rule, headers, most) => {
  const { clock, submitMany, requests } = rig({ limits: { hosts: { default: rule } } }, () => ({
    status: 429,
    headers,
  }));
  submitMany(200, (n) => `http://api.test/${n}`, newGroup());
  await clock.advance(30_000);
  expect(requests.length).toBeLessThan(most);
});

test('a second credential starts as gently as the first', async () => {
  const used = { a: 0, b: 0 };
  const { clock, submitMany } = rig(concurrency(64), ({ headers: { authorization } }) => ({
    after: 100,
    headers: {
      'x-ratelimit-remaining': `${Math.max(0, 10 - ++used[authorization])}`,
      'x-ratelimit-reset': '60',
    },
  }));
  for (const authorization of ['a', 'b']) {
    submitMany(100, () => ({ url: 'http://api.test/', headers: { authorization } }), newGroup());
    await clock.advance(2000);
  }
  expect(used).toEqual({ a: 10, b: 10 });
});
