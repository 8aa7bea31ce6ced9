import { describe, expect, test } from 'vitest';
import { chance } from '../../scripts/lib/random.js';
import { range } from '../support/range.js';
import { HANG, newGroup, rig, succeeded, UNLIMITED } from '../support/rig.js';
import { VirtualClock } from '../support/virtual-clock.js';

const slots = (depth) => ({ pools: { default: { workers: 1, depth } } });
const hostsAsked = ({ requests }) => requests.map(({ host }) => host[0]).join('');

describe('turns among hosts', () => {
  /** One slot, and one batch with a backlog for hosts a, b and c, which answer in 20 ms. */
  function crowd(config = {}, script = () => ({ after: 20 })) {
    const yard = rig({ ...slots(1), ...config }, script);
    const group = newGroup();
    for (const name of 'abc') yard.submitMany(40, () => `http://${name}.s.test/`, group);
    return { ...yard, group };
  }

  test('equal hosts take turns', async () => {
    const yard = crowd();
    await yard.clock.advance(230);
    expect(hostsAsked(yard)).toBe('abcabcabcabc');
  });

  test('the host with the most time left to run goes first, whether for its backlog or its rate', async () => {
    const hosts = { default: { rate: 100, burst: 100 }, 'r.test': { rate: 0.5, burst: 100 } };
    const yard = rig({ ...slots(1), limits: { hosts } });
    for (const name of 'slr') yard.submit(`http://${name}.test/known`);
    await yard.clock.advance(100);
    const group = newGroup();
    for (const [name, count] of [
      ['s', 1],
      ['l', 4],
      ['r', 2],
    ])
      yard.submitMany(count, () => `http://${name}.test/`, group);
    await yard.clock.advance(100);
    expect(hostsAsked(yard)).toBe('slrrrlllsl');
  });

  test('another batch gets every other slot, however many hosts the first has', async () => {
    const yard = crowd();
    await yard.clock.advance(10);
    yard.submitMany(3, () => 'http://new.test/', newGroup());
    await yard.clock.advance(140);
    expect(hostsAsked(yard)).toBe('anbncnab');
  });

  test('callers go before any batch, and their hosts take turns', async () => {
    const yard = crowd();
    await yard.clock.advance(10);
    yard.submitMany(3, () => 'http://new.test/');
    yard.submit('http://other.test/');
    await yard.clock.advance(100);
    expect(hostsAsked(yard)).toBe('anonnb');
  });

  test('a redirect goes before the jobs that have not started', async () => {
    const moved = { status: 302, headers: { location: 'http://new.test/' } };
    const yard = crowd({}, ({ at }) => ({ after: 20, ...(at === 0 && moved) }));
    await yard.clock.advance(70);
    expect(hostsAsked(yard)).toBe('anbc');
  });
});

describe('two pools that want one limited host, while one is busy elsewhere', () => {
  test.each([
    [{ rate: 10 }, 8, 300],
    [{ rate: 10, burst: 1 }, 8, 300],
    [{ rate: 0, concurrency: 1 }, 8, 300],
    [{ rate: 0, concurrency: 4 }, 64, 300],
    [{ rate: 2, burst: 1 }, 2, 700],
  ])('get about half each of %o, with %i slots held for %i ms', async (rule, depth, heldMs) => {
    const pools = { default: { workers: 1, depth }, other: { workers: 1, depth } };
    const script = ({ host, path }) => ({ after: host === 'a.test' ? 100 : heldMs * (0.5 + chance(path)) });
    const yard = rig({ pools, limits: { hosts: { default: UNLIMITED, 'a.test': rule } } }, script);
    const [busy, idle] = [newGroup(), newGroup()];
    yard.submitMany(9000, (n) => `http://h${n % 3}.test/${n}`, busy);
    yard.submitMany(900, () => 'http://a.test/busy', busy);
    yard.submitMany(900, () => ({ url: 'http://a.test/idle', pool: 'other' }), idle);
    await yard.clock.advance(20_000);
    const sent = yard.requests.filter(({ host }) => host === 'a.test');
    expect(sent.filter(({ path }) => path === '/busy').length / sent.length).toSatisfy(
      (share) => share > 0.4 && share < 0.55,
    );
    expect(sent.length / 20 / (rule.rate || rule.concurrency * 10)).toBeGreaterThan(0.7);
  });

  test('and a pool that is stuck keeps the host from nobody', async () => {
    const pools = { default: { workers: 1, depth: 1 }, other: {} };
    const hosts = { default: UNLIMITED, 'a.test': { rate: 10, burst: 1 } };
    const yard = rig({ pools, limits: { hosts } }, ({ host }) => (host === 'a.test' ? {} : HANG));
    yard.submit('http://hangs.test/');
    yard.submitMany(50, () => 'http://a.test/', newGroup());
    yard.submitMany(200, () => ({ url: 'http://a.test/', pool: 'other' }), newGroup());
    await yard.clock.advance(10_000);
    expect(yard.sentTo('a.test').length).toBe(99);
  });
});

describe('turns within a host', () => {
  test.each([
    ["the host's concurrency", { limits: { hosts: { default: { rate: 0, concurrency: 1 } } } }],
    ["the pool's slots", slots(1)],
  ])('callers go first, and batches alternate, when they wait for %s', async (_, config) => {
    const yard = rig(config);
    yard.submitMany(4, () => 'http://a.test/big', newGroup());
    yard.submitMany(2, () => 'http://a.test/small', newGroup());
    yard.submit('http://a.test/caller');
    await yard.clock.advance(100);
    expect(yard.requests.map(({ path }) => path).join('')).toBe('/caller/big/small/big/small/big/big');
  });

  test('a paused batch waits without holding up another', async () => {
    const yard = rig();
    const group = newGroup();
    yard.balancer.setPaused(group, true);
    const [paused, other] = [yard.submit('http://a.test/', group), yard.submit('http://a.test/', newGroup())];
    await yard.clock.advance(100);
    yard.balancer.setPaused(group, false);
    await yard.clock.advance(100);
    expect([other.endedAt, paused.endedAt]).toEqual([1, 101]);
  });
});

describe('bundles', () => {
  const urls = (count, name = '') => range(count, (n) => `http://a.test/${name}${n}`);
  const paths = ({ requests }) => requests.map(({ path }) => path).join('');

  test('their jobs leave in order, take turns with other batches, and count as queued', async () => {
    const yard = rig(slots(1));
    const { jobs } = yard.submitBundle(urls(4, 'x'), newGroup());
    yard.submitBundle(urls(2, 'y'), newGroup());
    expect(yard.balancer.busiestHosts(1)).toMatchObject([{ queued: 6 }]);
    await yard.clock.advance(100);
    expect(paths(yard)).toBe('/x0/y0/x1/y1/x2/x3');
    expect(jobs.every(succeeded)).toBe(true);
    yard.expectAtRest();
  });

  test('each job takes a token of its own', async () => {
    const yard = rig({ limits: { hosts: { default: { rate: 5, burst: 2 } } } });
    yard.submitBundle(urls(4), newGroup());
    await yard.clock.advance(1000);
    expect(yard.sentTo('a.test')).toEqual([0, 0, 200, 400]);
  });

  test('a cancel ends the jobs that wait, and leaves the one that runs', async () => {
    const yard = rig(slots(1), () => ({ after: 10 }));
    const { bundle, jobs } = yard.submitBundle(urls(4), newGroup());
    await yard.clock.advance(15);
    bundle.cancel();
    await yard.clock.advance(100);
    expect(jobs.map(({ error }) => error?.code)).toEqual([undefined, undefined, 'cancelled', 'cancelled']);
    expect(jobs.map(({ replies }) => replies)).toEqual([1, 1, 1, 1]);
    expect(paths(yard)).toBe('/0/1');
    yard.expectAtRest();
  });
});

test('filling many slots at once leaves the event loop its turns', async () => {
  // Each request takes 1.25 ms to send.
  const clock = new VirtualClock();
  const yard = rig(slots(100), () => HANG, { clock });
  clock.now = () => yard.requests.length * 1.25;
  clock.soon = setImmediate;
  yard.submitMany(100, (n) => `http://h${n}.test/`);
  await new Promise(setImmediate);
  expect(yard.requests.length).toBe(4);
  for (const _ of range(20)) await new Promise(setImmediate);
  expect(yard.requests.length).toBe(84);
});
