import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { burstOf, HANG, newGroup, rig, succeeded, UNLIMITED } from '../support/rig.js';

const limited = (rule, more = {}) => ({
  limits: { hosts: { default: { concurrency: 0, ...rule }, ...more } },
});

describe('token buckets', () => {
  test('rate 5, burst 3: three at once, then one every 200 ms', async () => {
    const yard = rig(limited({ rate: 5, burst: 3 }));
    yard.submitMany(7, (n) => `http://a.test/${n}`);
    await yard.clock.advance(5000);
    expect(yard.sentTo('a.test')).toEqual([0, 0, 0, 200, 400, 600, 800]);
    yard.expectAtRest();
  });

  test('a rule for port 443 holds for a host that was first met on port 80', async () => {
    const yard = rig(limited({ rate: 0 }, { 'a.test:443': { rate: 1 } }));
    yard.submit('http://a.test/');
    yard.submitMany(2, () => 'https://a.test/');
    await yard.clock.advance(5000);
    expect(yard.sentTo('a.test')).toEqual([0, 1000, 2000]);
  });

  test('a large bucket keeps back a fiftieth, against jitter on the way', async () => {
    const yard = rig(limited({ rate: 100, burst: 100 }));
    yard.submitMany(100, (n) => `http://a.test/${n}`);
    await yard.clock.advance(5000);
    expect(yard.sentTo('a.test').slice(96)).toEqual([1, 1, 10, 20]);
  });

  test('the bound holds for any arrivals, connection times and pool size', async () => {
    const arrival = fc.record({ gap: fc.nat(400), jobs: fc.integer({ min: 1, max: 8 }) });
    const times = fc.array(fc.record({ after: fc.nat(900), connectMs: fc.nat(300) }), { minLength: 1 });
    const size = fc.integer({ min: 1, max: 4 });
    const rule = fc.record({ rate: fc.constantFrom(0.5, 3, 7, 100), burst: size });
    const property = fc.asyncProperty(
      rule,
      size,
      size,
      fc.array(arrival, { maxLength: 12 }),
      times,
      async (limit, workers, depth, arrivals, answers) => {
        let count = 0;
        const yard = rig(
          { ...limited(limit), pools: { default: { workers, depth } } },
          () => answers[count++ % answers.length],
        );
        const jobs = [];
        for (const { gap, jobs: many } of arrivals) {
          await yard.clock.advance(gap);
          jobs.push(...yard.submitMany(many, () => 'http://a.test/'));
        }
        await yard.clock.advance(1e6);
        expect(burstOf(yard.sentTo('a.test'), limit.rate)).toBeLessThanOrEqual(limit.burst);
        expect(jobs.every(succeeded)).toBe(true);
      },
    );
    const oneByOne = [
      { rate: 3, burst: 2 },
      1,
      1,
      [{ gap: 0, jobs: 8 }],
      [{ after: 900 }, { after: 0 }, { after: 0 }, { after: 0 }],
    ];
    await fc.assert(property, { seed: 1, numRuns: 200, examples: [oneByOne] });
  });

  test('tokens do not pile up behind a full pool', async () => {
    const yard = rig(
      { ...limited({ rate: 5, burst: 1 }), pools: { default: { workers: 1, depth: 1 } } },
      ({ host }) => ({
        after: host === 'slow.test' ? 3000 : 1,
      }),
    );
    yard.submit('http://slow.test/');
    yard.submitMany(3, () => 'http://a.test/');
    await yard.clock.advance(9000);
    expect(yard.sentTo('a.test')).toEqual([3000, 3200, 3400]);
  });

  test('the global bucket bounds all hosts together, and they take turns', async () => {
    const yard = rig({ limits: { global: { rate: 10, burst: 2 } } });
    for (const host of ['a', 'b', 'c']) yard.submitMany(2, () => `http://${host}.test/`);
    await yard.clock.advance(1000);
    expect(yard.requests.map(({ host, at }) => `${host[0]}${at}`)).toEqual([
      'a0',
      'b0',
      'c100',
      'a200',
      'b300',
      'c400',
    ]);
    yard.expectAtRest();
  });

  test('a shared rule is one bucket, and a member that hangs holds up no other', async () => {
    const config = limited(UNLIMITED, { '*.s.test': { rate: 10, burst: 1, shared: true } });
    const yard = rig(config, ({ host }) => (host === 'a.s.test' ? { connectMs: Infinity } : {}));
    for (const host of ['a.s', 'b.s', 's']) yard.submitMany(2, () => `http://${host}.test/`);
    await yard.clock.advance(1000);
    expect(yard.sentTo('s.test')).toEqual([0, 0]);
    const shared = yard.requests.filter(({ host }) => host !== 's.test');
    expect(shared.map(({ host, at }) => `${host[0]}${at}`)).toEqual(['a0', 'b100', 'a200', 'b300']);
  });

  describe('a shared rule over two pools', () => {
    const shared = limited(UNLIMITED, { '*.s.test': { rate: 10, burst: 1, shared: true } }).limits;
    const pools = { default: { workers: 1, depth: 1 }, other: { workers: 1, depth: 1 } };

    test('waits quietly for the global bucket, and the pools alternate', async () => {
      const yard = rig({ pools, limits: { ...shared, global: { rate: 2, burst: 1 } } });
      for (const [n, pool] of ['default', 'other', 'default', 'other', 'default'].entries()) {
        yard.submit({ url: `http://${pool}${n}.s.test/`, pool });
        await yard.clock.advance(30);
      }
      await yard.clock.advance(5000);
      expect(yard.requests.map(({ host, at }) => host[0] + at).join(' ')).toBe('d0 o500 d1000 o1500 d2000');
      yard.expectAtRest();
    });

    test('gives its turn to a pool that is busy with other hosts', async () => {
      const limits = { hosts: { ...shared.hosts, 'plain.test': { rate: 30, burst: 1 } } };
      const yard = rig({ pools, limits });
      yard.submitMany(20, () => ({ url: 'http://o.s.test/', pool: 'other' }));
      yard.submitMany(50, () => 'http://plain.test/');
      await yard.clock.advance(10);
      yard.submitMany(2, () => 'http://d.s.test/');
      await yard.clock.advance(1000);
      expect(yard.sentTo('d.s.test')).toEqual([200, 400]);
    });

    test('gives its turn to a pool whose other hosts wait for the global bucket', async () => {
      const limits = { hosts: { ...shared.hosts, default: UNLIMITED }, global: { rate: 100, burst: 1 } };
      const yard = rig({ pools, limits });
      yard.submitMany(50, () => ({ url: 'http://o.s.test/', pool: 'other' }));
      yard.submitMany(1000, (n) => `http://plain${n % 40}.test/`);
      const job = yard.submit('http://d.s.test/');
      await yard.clock.advance(3000);
      expect(job.queuedMs).toBeLessThan(700);
    });

    test('loses one token to the hosts of a pool that is full, and no more', async () => {
      const yard = rig({ pools, limits: shared }, ({ host }) => (host === 'hangs.test' ? HANG : {}));
      yard.submitMany(3, (n) => `http://d${n}.s.test/`);
      await yard.clock.advance(10);
      yard.submit('http://hangs.test/');
      yard.submitMany(2, () => ({ url: 'http://o.s.test/', pool: 'other' }));
      await yard.clock.advance(1000);
      expect(yard.sentTo('o.s.test')).toEqual([200, 300]);
    });
  });

  test('retries, hedges and redirect hops all take tokens', async () => {
    const yard = rig(limited({ rate: 1, burst: 1 }), ({ path, at }) => {
      if (path === '/moved') return { status: 302, headers: { location: 'http://a.test/x' } };
      return at < 500 ? { status: 500 } : { after: path === '/hedged' ? 20_000 : 1 };
    });
    const jobs = [
      'http://a.test/',
      'http://b.test/moved',
      { url: 'http://a.test/hedged', hedgeAfterMs: 10 },
    ].map((job) => yard.submit(job));
    await yard.clock.advance(60_000);
    expect(jobs.every(succeeded)).toBe(true);
    expect(new Set(yard.kinds)).toEqual(new Set(['first', 'retry', 'hedge', 'redirect']));
    expect(burstOf(yard.sentTo('a.test'), 1)).toBe(1);
  });

  test('a request that is never dialled gives its token back', async () => {
    const blocked = { failure: { code: 'blocked_address', fault: 'undialled', message: '' }, unsent: true };
    const yard = rig(limited({ rate: 1, burst: 1 }), () => blocked);
    const jobs = yard.submitMany(50, () => 'http://a.test/');
    await yard.clock.advance(100);
    expect(jobs.map(({ error }) => error?.code)).toEqual(Array(50).fill('blocked_address'));
  });

  test('idle hosts are forgotten, but not one whose bucket is still filling', async () => {
    const yard = rig(limited({ rate: 1000 }, { 'slow.test': { rate: 0.001, burst: 1 } }));
    yard.submit('http://slow.test/');
    for (let wave = 0; wave < 20; wave++) {
      yard.submitMany(500, (n) => `http://h${wave}-${n}.test/`);
      await yard.clock.advance(50);
    }
    expect(yard.balancer.knownHosts).toBeLessThan(3000);
    yard.submit('http://slow.test/');
    await yard.clock.advance(2e6);
    expect(yard.sentTo('slow.test')).toEqual([0, 1e6]);
  });
});

describe('workers', () => {
  test('the least loaded gets the job, and none exceeds its depth', async () => {
    const yard = rig({ pools: { default: { workers: 3, depth: 2 } } }, ({ path }) =>
      path === '/held' ? HANG : {},
    );
    yard.submit('http://held.test/held');
    const quick = [];
    for (let n = 0; n < 4; n++) {
      quick.push(yard.submit('http://a.test/'));
      await yard.clock.advance(5);
    }
    expect(quick.map(({ worker }) => worker)).toEqual(['default/2', 'default/3', 'default/2', 'default/3']);
    yard.submitMany(20, (n) => `http://h${n}.test/held`);
    await yard.clock.advance(5);
    expect(yard.loads()).toEqual([2, 2, 2]);
  });

  test("a host's concurrency is capped across pools", async () => {
    const yard = rig({ ...limited({ rate: 0, concurrency: 3 }), pools: { other: {} } }, () => ({
      after: 100,
    }));
    const jobs = yard.submitMany(12, (n) => ({ url: 'http://a.test/', pool: n < 6 ? 'default' : 'other' }));
    await yard.clock.advance(1000, () => expect(yard.open.size).toBeLessThanOrEqual(3));
    expect(Math.max(...jobs.map(({ endedAt }) => endedAt))).toBe(400);
    expect(jobs[6].endedAt).toBe(100);
  });

  test('hosts that hang cannot fill the pool', async () => {
    const yard = rig({ pools: { default: { workers: 2, depth: 8 } } }, ({ host }) =>
      host === 'ok.test' ? {} : HANG,
    );
    yard.submitMany(300, (n) => `http://hang${n % 3}.test/`);
    await yard.clock.advance(2000);
    expect(yard.open.size).toBe(14);
    const healthy = yard.submitMany(100, () => 'http://ok.test/');
    await yard.clock.advance(60);
    expect(healthy.every(succeeded)).toBe(true);
  });

  test('a pool resizes while it runs and loses nothing', async () => {
    const yard = rig({ pools: { default: { workers: 4, depth: 1 } } }, () => ({ after: 100 }));
    const jobs = yard.submitMany(20, (n) => `http://h${n}.test/`);
    await yard.clock.advance(50);
    expect(yard.balancer.resizePool('default', 1).workers.map(({ state }) => state)).toEqual([
      'healthy',
      'retiring',
      'retiring',
      'retiring',
    ]);
    await yard.clock.advance(100);
    expect(yard.loads()).toEqual([1]);
    yard.balancer.resizePool('default', 8);
    await yard.clock.advance(1);
    expect(yard.open.size).toBe(8);
    await yard.clock.advance(1000);
    expect(jobs.every(succeeded)).toBe(true);
  });

  test('a worker whose proxy is dead is set aside, probed, and comes back', async () => {
    const dead = { failure: { code: 'connect', fault: 'way-out', message: 'Proxy down.' }, unsent: true };
    const workers = [{ proxy: 'http://dead.test' }, { proxy: 'http://live.test' }];
    const yard = rig({ pools: { default: { workers, depth: 4 } } }, ({ wayOut, at }) =>
      wayOut.proxy.includes('dead') && at < 5000 ? dead : { after: 50 },
    );
    const jobs = yard.submitMany(2000, () => ({ url: 'http://a.test/', method: 'POST', retries: 0 }));
    await yard.clock.advance(4999);
    expect(yard.balancer.pools()[0].workers[0]).toMatchObject({ state: 'set_aside', error: 'Proxy down.' });
    expect(yard.requests.filter(({ wayOut }) => wayOut.proxy.includes('dead')).length).toBeLessThan(12);
    await yard.clock.advance(60_000);
    expect(jobs.every(succeeded)).toBe(true);
    expect(yard.balancer.pools()[0].workers[0].state).toBe('healthy');
    yard.expectAtRest();
  });

  test('with every proxy dead for good, jobs fail rather than wait for ever', async () => {
    const dead = { failure: { code: 'connect', fault: 'way-out', message: '' }, unsent: true };
    const yard = rig({ pools: { default: { workers: [{ proxy: 'http://dead.test' }] } } }, () => dead);
    const jobs = yard.submitMany(500, () => 'http://a.test/');
    await yard.clock.advance(20_000);
    expect(jobs.filter(({ error }) => error)).toEqual([]);
    await yard.clock.advance(25_000);
    expect(jobs.every(({ error }) => error?.code === 'connect')).toBe(true);
  });
});

describe.each([1, 2])(
  'beside a batch that waits long for a named limit, on a host of %i at a time',
  (concurrency) => {
    async function run(hasRival) {
      const limits = {
        hosts: { default: UNLIMITED, 'a.test': { rate: 0, concurrency } },
        named: { slow: { rate: 1, periodMs: 20_000 } },
      };
      const { clock, submitMany, requests } = rig({ limits }, () => ({ after: 330 }));
      if (hasRival) submitMany(50, () => ({ url: 'http://b.test/rival', limits: { slow: 1 } }), newGroup());
      submitMany(50, () => ({ url: 'http://a.test/slow', limits: { slow: 1 } }), newGroup());
      submitMany(3000, () => 'http://a.test/plain', newGroup());
      await clock.advance(330_000);
      return (path) => requests.filter((request) => request.path === path).length;
    }

    test.each([false, true])(
      'another has the host, and the first its turns, with a rival: %s',
      async (hasRival) => {
        const sent = await run(hasRival);
        expect(sent('/plain')).toBeGreaterThan(0.9 * 1000 * concurrency);
        expect(sent('/slow')).toBeGreaterThanOrEqual(hasRival ? 7 : 16);
      },
    );
  },
);

test.each([
  [1e308, 2],
  [1e-310, 1],
])('a rate of %d holds up no other host', async (rate, sent) => {
  const hosts = { default: { rate: 5, burst: 1 }, 'odd.test': { rate } };
  const { clock, submitMany, sentTo } = rig({ limits: { hosts } });
  submitMany(12, (n) => `http://${n < 2 ? 'odd' : 'a'}.test/`, newGroup());
  await clock.advance(3000);
  expect([sentTo('odd.test').length, sentTo('a.test').length]).toEqual([sent, 10]);
});

test('a caller on a busy, slow host gets the next token of a named limit', async () => {
  const limits = {
    hosts: { default: { rate: 0, concurrency: 2 } },
    named: { slow: { rate: 1, periodMs: 2000 } },
  };
  const { clock, submit, submitMany } = rig({ limits }, ({ host }) => ({
    after: host === 'a.test' ? 2700 : 1,
  }));
  submitMany(99, () => ({ url: 'http://b.test/', limits: { slow: 1 } }), newGroup());
  submitMany(99, () => 'http://a.test/', newGroup());
  const waits = [];
  for (let turn = 0; turn < 6; turn++) {
    await clock.advance(3100);
    const caller = submit({ url: 'http://a.test/', limits: { slow: 1 } });
    await clock.advance(10_000);
    waits.push(caller.queuedMs);
  }
  expect(Math.max(...waits)).toBeLessThanOrEqual(2700 + 2000);
});

test.each([{ rate: 1, burst: 1 }, { concurrency: 1 }])(
  'no room is kept at %j for a flow that has no rival further on',
  async (rule) => {
    const limits = {
      hosts: { default: { ...UNLIMITED, ...rule } },
      named: { slow: { rate: 1, periodMs: 4000 } },
    };
    const { clock, submitMany, requests } = rig({ limits }, () => ({ after: 990 }));
    submitMany(99, () => ({ url: 'http://a.test/slow', limits: { slow: 1 } }), newGroup());
    submitMany(99, () => 'http://a.test/', newGroup());
    await clock.advance(100_000);
    expect(requests.length).toBeGreaterThan(95);
    expect(requests.filter(({ path }) => path === '/slow').length).toBeGreaterThanOrEqual(20);
  },
);
