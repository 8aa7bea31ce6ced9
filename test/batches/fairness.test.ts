// Random mixes of batches, pools and limits, through the store, the feeder and the scheduler.
import { expect, test } from 'vitest';
import { seededRandom } from '../../scripts/lib/random.js';
import { range } from '../support/range.js';
import { burstOf, UNLIMITED } from '../support/rig.js';
import { failuresOf, storedRig } from '../support/stored-rig.js';

const WEIGHTS = { high: 16, normal: 4, low: 1 };
const storeFor = (seed) => (seed % 6 === 0 ? 'postgres' : 'sqlite');

function dice(seed) {
  const random = seededRandom(seed);
  const upTo = (most) => 1 + Math.floor(random() * most);
  return { upTo, pick: (...choices) => choices[upTo(choices.length) - 1] };
}

/** The tokens in a bucket now, worked out from the times at which they were spent. */
function levelOf({ rate, burst }, times, now) {
  const fullAt = times.reduce((full, at) => Math.max(full, at) + 1000 / rate, 0);
  return rate ? burst - (Math.max(0, fullAt - now) * rate) / 1000 : Infinity;
}

test.each(range(30))('seed %i: no limit is exceeded, no slot idles, and nothing starves', async (seed) => {
  const { upTo, pick } = dice(seed);
  const rule = () => ({ rate: pick(0, 8, 40), burst: 1 + upTo(4), concurrency: pick(0, 2, 5) });
  const own = Object.fromEntries(range(upTo(25), (n) => [`h${n}.test`, rule()]));
  const shared = { ...rule(), rate: pick(15, 60), shared: true };
  const rules = { ...own, 'a.s.test': shared, 'b.s.test': shared };
  const global = { rate: pick(0, 0, 120), burst: 1 + upTo(6) };
  const pools = {
    default: { workers: upTo(3), depth: 2 + upTo(8) },
    other: { workers: 1, depth: 1 + upTo(4) },
  };
  const latencies = Object.fromEntries(Object.keys(rules).map((host) => [host, pick(5, 40, 300)]));
  const window = pick(240, 960, 16_000, 16_000);
  const yard = await storedRig(
    { pools, limits: { global, hosts: { ...own, '*.s.test': shared } } },
    ({ host }) => ({ after: latencies[host] + upTo(20) }),
    { kind: storeFor(seed), window },
  );

  const batches = [];
  const timesOf = (test) => yard.requests.filter(test).map(({ at }) => at);
  const isShared = ({ host }) => host.endsWith('.s.test');
  /** By a margin of one, since a flow that waits at a later gate may be keeping that. */
  function couldGo(host, pool) {
    const now = yard.clock.now();
    const { workers, depth } = yard.balancer.pools().find(({ name }) => name === pool);
    const running = [...yard.open].filter((request) => request.host === host).length;
    return (
      workers.reduce((sum, { load }) => sum + load, 0) < Math.floor(workers.length * depth * 0.875) &&
      running + 1 < (rules[host].concurrency || Infinity) &&
      levelOf(
        rules[host],
        timesOf(isShared({ host }) ? isShared : (request) => request.host === host),
        now,
      ) >= 2 &&
      levelOf(global, timesOf(Boolean), now) >= 2
    );
  }
  let idleSince = new Map();
  function checkNothingIdles() {
    const sent = new Set(yard.requests.map(({ path }) => path));
    const waiting = batches
      .filter(({ isPaused }) => !isPaused)
      .flatMap(({ jobs }) => jobs.filter(({ path }) => !sent.has(path)));
    const progress = (lane) => `${lane} ${yard.sentTo(lane.split(' ')[0]).length}`;
    const lanes = [...new Set(waiting.map(({ host, pool }) => `${host} ${pool}`))];
    const idle = lanes.filter((lane) => couldGo(...lane.split(' '))).map(progress);
    idleSince = new Map(idle.map((lane) => [lane, idleSince.get(lane) ?? yard.clock.now()]));
    // A small window takes a moment to swap a flow in.
    const graceMs = window === 16_000 ? 0 : 1500;
    expect([...idleSince].filter(([, since]) => yard.clock.now() - since > graceMs)).toEqual([]);
  }
  function checkConcurrency() {
    for (const [host, { concurrency }] of Object.entries(rules)) {
      if (concurrency && [...yard.open].filter((request) => request.host === host).length > concurrency)
        expect.fail(`${host} is past its concurrency`);
    }
  }

  for (let step = 0; step < 30 || batches.some(({ endedAt }) => !endedAt); step++) {
    if (step < 20) {
      const hosts = range(upTo(pick(1, 12)), () => pick(...Object.keys(rules)));
      const pool = pick('default', 'default', 'other');
      const jobs = range(pick(1, 1, 5, 70), (n) => ({ host: pick(...hosts), pool, path: `/${step}/${n}` }));
      const labels = { priority: pick('high', 'normal', 'low'), defaults: { pool } };
      batches.push(
        Object.assign(
          await yard.post(
            jobs.map(({ host, path }) => `http://${host}${path}`),
            labels,
          ),
          { jobs },
        ),
      );
      const chosen = pick(...batches);
      if (upTo(4) === 1) await yard.change(chosen, { priority: pick('high', 'low') });
      else if (upTo(6) === 1)
        await yard.change(Object.assign(chosen, { isPaused: true }), { state: 'paused' });
    }
    for (const batch of step === 25 ? batches : [])
      await yard.change(Object.assign(batch, { isPaused: false }), { state: 'running' });
    await yard.clock.advance(step < 30 ? upTo(150) : 150, checkConcurrency);
    checkNothingIdles();
    expect(step).toBeLessThan(1000);
  }

  expect(batches.flatMap(failuresOf)).toEqual([]);
  expect(yard.requests.length).toBe(batches.reduce((sum, { total }) => sum + total, 0));
  for (const [host, { rate, burst }] of Object.entries(own))
    if (rate) expect(burstOf(yard.sentTo(host), rate)).toBeLessThanOrEqual(burst);
  expect(burstOf(timesOf(isShared), shared.rate)).toBeLessThanOrEqual(shared.burst);
  if (global.rate) expect(burstOf(timesOf(Boolean), global.rate)).toBeLessThanOrEqual(global.burst);
  expect(yard.jobsInMemory()).toBe(0);
});

const ROOMY = { workers: 2, depth: 64 };
/** Each is too scarce for the batches, which use the hosts and pools that it lists. */
const SCARCE = {
  slots: { pools: { default: { workers: 2, depth: 4 } }, hosts: ['a', 'b', 'c', 'd', 'e'] },
  "a host's rate": {
    limits: { hosts: { default: { rate: 200, burst: 3, concurrency: 0 } } },
    hosts: ['a'],
    mayUse: 'other',
  },
  "a host's concurrency": {
    limits: { hosts: { default: { rate: 0, concurrency: 6 } } },
    hosts: ['a'],
    mayUse: 'other',
  },
  'a shared rule': {
    limits: { hosts: { '*.test': { ...UNLIMITED, rate: 200, burst: 3, shared: true } } },
    hosts: ['a', 'b', 'c'],
    mayUse: 'other',
  },
  'the global rate': { limits: { global: { rate: 200, burst: 3 } }, hosts: ['a', 'b', 'c'], mayUse: 'other' },
};

test.each(Object.keys(SCARCE).flatMap((name) => range(4, (seed) => [name, seed])))(
  'shares of %s follow the weights, seed %i',
  async (name, seed) => {
    const { upTo, pick } = dice(seed + name.length * 10);
    const { hosts, mayUse = 'default', ...config } = SCARCE[name];
    const yard = await storedRig(
      { pools: { default: ROOMY, other: ROOMY }, ...config },
      () => ({ after: 20 + upTo(20) }),
      { kind: storeFor(seed) },
    );
    const priorities = range(1 + upTo(5), () => pick('high', 'normal', 'normal', 'low'));
    for (const [b, priority] of priorities.entries()) {
      const own = range(upTo(3), () => pick(...hosts));
      await yard.post(
        range(1000, (n) => `http://${own[n % own.length]}.test/${b}/${n}`),
        { priority, defaults: { pool: pick('default', mayUse) } },
      );
    }
    await yard.clock.advance(500);
    const before = yard.requests.length;
    await yard.clock.advance(3000);
    const sent = yard.requests.slice(before).map(({ path }) => Number(path.split('/')[1]));
    const total = priorities.reduce((sum, priority) => sum + WEIGHTS[priority], 0);
    expect(sent.length).toBeGreaterThan(550);
    for (const [b, priority] of priorities.entries()) {
      const due = (sent.length * WEIGHTS[priority]) / total;
      expect(Math.abs(sent.filter((batch) => batch === b).length - due)).toBeLessThan(3 + due * 0.08);
    }
  },
);
