import { describe, expect, test } from 'vitest';
import { JobGroup } from '../../src/balancer/scheduling/host-queue.js';
import { range } from '../support/range.js';
import { rig, succeeded, UNLIMITED } from '../support/rig.js';

const slots = (depth) => ({ pools: { default: { workers: 1, depth } } });
const hostsAsked = ({ requests }) => requests.map(({ host }) => host[0]).join('');

describe('turns among hosts', () => {
  /** One slot, and one batch with a backlog for hosts a, b and c, which answer in 20 ms. */
  function crowd(config = {}, script = () => ({ after: 20 })) {
    const yard = rig({ ...slots(1), ...config }, script);
    const group = new JobGroup();
    for (const name of 'abc') yard.submitMany(40, () => `http://${name}.s.test/`, group);
    return { ...yard, group };
  }

  test('a quick host keeps its slot for 100 ms', async () => {
    const yard = crowd();
    await yard.clock.advance(390);
    expect(hostsAsked(yard)).toBe('aaaaabbbbbcccccaaaaa');
  });

  test('a slow host has one request a turn, so it costs the quick ones no more than that', async () => {
    const yard = crowd({}, ({ host }) => ({ after: host[0] === 'a' ? 300 : 20 }));
    await yard.clock.advance(810);
    expect(hostsAsked(yard)).toBe('abbbbbcccccab');
  });

  test("a batch's next host waits for the turns of those before it", async () => {
    const yard = crowd();
    await yard.clock.advance(10);
    const job = yard.submit('http://new.test/', yard.group);
    await yard.clock.advance(1000);
    expect(job.queuedMs).toBe(290);
  });

  test("another batch's host waits for one request of each, not for their turns", async () => {
    const yard = crowd();
    await yard.clock.advance(10);
    yard.submitMany(3, () => 'http://new.test/', new JobGroup());
    await yard.clock.advance(240);
    expect(hostsAsked(yard)).toBe('abcanbcanbcan');
  });

  test('so does another batch for a host that is already waiting', async () => {
    const yard = crowd();
    await yard.clock.advance(10);
    yard.submit('http://c.s.test/other', new JobGroup());
    await yard.clock.advance(100);
    expect(hostsAsked(yard)).toBe('abcabc');
    expect(yard.requests.at(-1).path).toBe('/other');
  });

  test('so does every caller', async () => {
    const yard = crowd();
    await yard.clock.advance(10);
    yard.submitMany(3, () => 'http://new.test/');
    await yard.clock.advance(240);
    expect(hostsAsked(yard)).toBe('abcanbcanbcan');
  });

  test('so does a redirect', async () => {
    const moved = { status: 302, headers: { location: 'http://new.test/' } };
    const yard = crowd({}, ({ at }) => ({ after: 20, ...(at === 0 && moved) }));
    await yard.clock.advance(90);
    expect(hostsAsked(yard)).toBe('aabcn');
  });

  test('so does a host that has waited for a token', async () => {
    const yard = crowd({ limits: { hosts: { default: UNLIMITED, 'a.s.test': { rate: 2, burst: 1 } } } });
    await yard.clock.advance(600);
    expect(yard.sentTo('a.s.test')).toEqual([0, 540]);
  });

  test.each([
    ['the global bucket', { global: { rate: 1000 } }],
    ['a shared rule', { hosts: { '*.s.test': { ...UNLIMITED, rate: 1000, shared: true } } }],
  ])('hosts that draw on %s go strictly in turn', async (_, limits) => {
    const yard = crowd({ limits });
    await yard.clock.advance(230);
    expect(hostsAsked(yard)).toBe('abcabcabcabc');
  });
});

describe('turns within a host', () => {
  test.each([
    ["the host's concurrency", { limits: { hosts: { default: { rate: 0, concurrency: 1 } } } }],
    ["the pool's slots", slots(1)],
  ])('callers go first, and batches alternate, when they wait for %s', async (_, config) => {
    const yard = rig(config);
    yard.submitMany(4, () => 'http://a.test/big', new JobGroup());
    yard.submitMany(2, () => 'http://a.test/small', new JobGroup());
    yard.submit('http://a.test/caller');
    await yard.clock.advance(100);
    expect(yard.requests.map(({ path }) => path).join('')).toBe('/caller/big/small/big/small/big/big');
  });

  test('a paused batch waits without holding up another', async () => {
    const yard = rig();
    const group = new JobGroup();
    yard.balancer.setPaused(group, true);
    const [paused, other] = [
      yard.submit('http://a.test/', group),
      yard.submit('http://a.test/', new JobGroup()),
    ];
    await yard.clock.advance(100);
    yard.balancer.setPaused(group, false);
    await yard.clock.advance(100);
    expect([other.endedAt, paused.endedAt]).toEqual([1, 101]);
  });
});

describe('convoys', () => {
  const urls = (count, name = '') => range(count, (n) => `http://a.test/${name}${n}`);
  const paths = ({ requests }) => requests.map(({ path }) => path).join('');

  test('their jobs leave in order, take turns with other batches, and count as queued', async () => {
    const yard = rig(slots(1));
    const { jobs } = yard.submitConvoy(urls(4, 'x'), new JobGroup());
    yard.submitConvoy(urls(2, 'y'), new JobGroup());
    expect(yard.balancer.busiestHosts(1)).toMatchObject([{ queued: 6 }]);
    await yard.clock.advance(100);
    expect(paths(yard)).toBe('/x0/y0/x1/y1/x2/x3');
    expect(jobs.every(succeeded)).toBe(true);
    yard.expectAtRest();
  });

  test('each job takes a token of its own', async () => {
    const yard = rig({ limits: { hosts: { default: { rate: 5, burst: 2 } } } });
    yard.submitConvoy(urls(4), new JobGroup());
    await yard.clock.advance(1000);
    expect(yard.sentTo('a.test')).toEqual([0, 0, 200, 400]);
  });

  test('a cancel ends the jobs that wait, and leaves the one that runs', async () => {
    const yard = rig(slots(1), () => ({ after: 10 }));
    const { convoy, jobs } = yard.submitConvoy(urls(4), new JobGroup());
    await yard.clock.advance(15);
    convoy.cancel();
    await yard.clock.advance(100);
    expect(jobs.map(({ error }) => error?.code)).toEqual([undefined, undefined, 'cancelled', 'cancelled']);
    expect(jobs.map(({ replies }) => replies)).toEqual([1, 1, 1, 1]);
    expect(paths(yard)).toBe('/0/1');
    yard.expectAtRest();
  });
});
