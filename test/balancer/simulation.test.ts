// Random hosts, limits, faults, cancels, pauses and resizes, with the promises checked after every step.
import { expect, test } from 'vitest';
import { seededRandom } from '../../scripts/lib/random.js';
import { range } from '../support/range.js';
import { burstOf, HANG, newGroup, REFUSED, RESET, rig } from '../support/rig.js';

const STALE = { failure: { code: 'reset', fault: 'stale', message: '' } };
const PROXY_DOWN = { failure: { code: 'connect', fault: 'way-out', message: '' }, unsent: true };

test.each(range(60))('seed %i keeps the promises', async (seed) => {
  const random = seededRandom(seed);
  const upTo = (most) => 1 + Math.floor(random() * most);
  const pick = (...choices) => choices[upTo(choices.length) - 1];
  const rule = () => ({ rate: pick(0, 0.7, 5, 80), burst: upTo(5), concurrency: pick(0, 1, 3) });
  const own = Object.fromEntries(range(upTo(5), (n) => [`h${n}.test`, rule()]));
  const shared = { ...rule(), rate: pick(2, 30), shared: true };
  const rules = { ...own, 'a.s.test': shared, 'b.s.test': shared };
  const global = { rate: pick(0, 0, 15), burst: upTo(4) };
  const pools = { default: { workers: upTo(3), depth: upTo(4) }, other: { workers: 1, depth: upTo(2) } };
  const host = () => pick(...Object.keys(rules));
  const trouble = pick(0.1, 0.4, 0.95);

  const yard = rig(
    { pools, limits: { global, hosts: { ...own, '*.s.test': shared }, downAfterMs: 3000 } },
    ({ path }) => {
      const times = { after: upTo(150), connectMs: pick(0, 0, upTo(80)) };
      if (random() > trouble) return times;
      const moved = { status: 303, headers: { location: `http://${host()}${path}` } };
      const told = { status: 429, headers: { 'retry-after': pick('0', '1', 'x') } };
      return {
        ...times,
        ...pick(REFUSED, RESET, HANG, STALE, PROXY_DOWN, moved, told, { status: 500 }, { status: 404 }),
      };
    },
  );

  function checkPromises() {
    const open = [...yard.open];
    for (const { depth, workers } of yard.balancer.pools()) {
      if (workers.some(({ load }) => load < 0 || load > depth)) expect.fail('a worker is past its depth');
    }
    if (yard.loads().reduce((a, b) => a + b) !== open.length) expect.fail('a slot is held without a request');
    for (const [name, { concurrency }] of Object.entries(rules)) {
      if (concurrency && open.filter((request) => request.host === name).length > concurrency)
        expect.fail(`${name} is past its concurrency`);
    }
    if (open.some(({ path }) => jobs[Number(path.slice(1))].replies > 0))
      expect.fail('a job has ended and left a request running');
  }

  const groups = [undefined, newGroup(), newGroup()];
  const jobs = [];
  const bundles = [];
  for (let step = 0; step < 150; step++) {
    const url = () => `http://${host()}/${jobs.length}`;
    const shape = pick(
      { url: url() },
      { url: url() },
      { url: url(), method: 'POST' },
      { urls: range(upTo(4), url) },
    );
    const options = { timeoutMs: upTo(600), retries: upTo(3) - 1, pool: pick('default', 'default', 'other') };
    const extras = pick({}, {}, { hedgeAfterMs: pick(0, 40, 'auto') }, { deadlineMs: upTo(2000) });
    jobs.push(
      Object.assign(yard.submit({ ...shape, ...options, ...extras }, pick(...groups)), {
        due: yard.clock.now() + extras.deadlineMs,
      }),
    );
    if (random() < 0.1) {
      const origin = `http://${host()}`;
      const inputs = range(upTo(6), (n) => ({ url: `${origin}/${jobs.length + n}`, ...options }));
      const submitted = yard.submitBundle(inputs, groups[upTo(2)]);
      bundles.push(submitted.bundle);
      jobs.push(...submitted.jobs);
    }
    if (random() < 0.1) pick(...jobs).reply?.cancel();
    if (random() < 0.03) pick(...bundles)?.cancel();
    if (random() < 0.05) yard.balancer.setPaused(groups[upTo(2)], random() < 0.5);
    if (random() < 0.03) yard.balancer.resizePool('default', upTo(4));
    await yard.clock.advance(pick(0, 0, upTo(120)), checkPromises);
  }
  for (const group of groups.slice(1)) yard.balancer.setPaused(group, false);
  await yard.clock.advance(1e7, checkPromises);

  expect(jobs.filter(({ replies }) => replies !== 1)).toEqual([]);
  expect(jobs.filter(({ endedAt, due }) => endedAt > due)).toEqual([]);
  const posts = yard.requests
    .filter(({ method, sentAt }) => method === 'POST' && sentAt !== undefined)
    .map(({ path }) => path);
  expect(new Set(posts).size).toBe(posts.length);
  const left = (test) => yard.requests.filter(test).map(({ at }) => at);
  for (const [name, { rate, burst }] of Object.entries(own)) {
    if (rate) expect(burstOf(yard.sentTo(name), rate)).toBeLessThanOrEqual(burst);
  }
  expect(
    burstOf(
      left((request) => request.host.endsWith('.s.test')),
      shared.rate,
    ),
  ).toBeLessThanOrEqual(shared.burst);
  if (global.rate) expect(burstOf(left(Boolean), global.rate)).toBeLessThanOrEqual(global.burst);
  yard.expectAtRest();
});
