// Three balancers on one ledger book, which answers after a delay of virtual time.
import { expect, test } from 'vitest';
import { seededRandom } from '../../scripts/lib/random.js';
import { parseConfig } from '../../src/config/load-config.js';
import { settingsOf } from '../../src/job/job.js';
import { ClusterLimits } from '../../src/ratelimit/cluster/cluster-limits.js';
import { RuleBook } from '../../src/ratelimit/rule-book.js';
import { range } from '../support/range.js';
import { burstOf, HANG, rig, succeeded } from '../support/rig.js';
import { VirtualClock } from '../support/virtual-clock.js';

function cluster(limits, script) {
  const clock = new VirtualClock();
  const random = seededRandom(7);
  const rows = new Map();
  const trip = () => new Promise((resolve) => clock.at(clock.now() + 0.2 + random(), resolve));
  const nodes = range(3, () => {
    const link = { isCut: false, calls: 0, errors: 0, failedAt: -Infinity };
    async function remotely(work) {
      link.calls++;
      await trip();
      if (link.isCut) link.failedAt = clock.now();
      if (link.isCut) throw new Error('cut off');
      const answer = work();
      await trip();
      return answer;
    }
    const book = {
      get sinceOutageMs() {
        return clock.now() - link.failedAt;
      },
      readLimits: (keys) =>
        remotely(() => ({ now: 5e8 + clock.now(), rows: keys.flatMap((key) => rows.get(key) ?? []) })),
      writeLimits: (writes) =>
        remotely(() => {
          const current = writes.filter(({ key, expected }) => rows.get(key)?.version === expected);
          for (const { key, state } of current) rows.set(key, { key, state, version: String(random()) });
          return current.map(({ key }) => key);
        }),
    };
    return {
      link,
      ...rig({ limits }, script, {
        clock,
        limitSource: new ClusterLimits(book, clock, random, () => link.errors++),
      }),
    };
  });
  return {
    clock,
    nodes,
    sent: () => nodes.flatMap((node) => node.sentTo('a.test')),
    running: () => nodes.reduce((sum, { open }) => sum + open.size, 0),
  };
}

const hostRule = (rule) => ({ hosts: { default: { rate: 0, concurrency: 0, ...rule } } });
const load = (node, count) => node.submitMany(count, () => 'http://a.test/');

test.each([
  [hostRule({ rate: 100 }), 100, 100, 0.97],
  [hostRule({ rate: 100, burst: 10, concurrency: 8 }), 100, 10, 0.95],
  [hostRule({ rate: 2, burst: 1 }), 2, 1, 0.9],
  [{ ...hostRule({}), global: { rate: 50, burst: 5 } }, 50, 5, 0.9],
  [{ hosts: { '*.test': { rate: 50, burst: 5, shared: true } } }, 50, 5, 0.9],
])('%j holds for three nodes together, and all get a share', async (limits, rate, burst, efficiency) => {
  const { clock, nodes, sent } = cluster(limits, () => ({ after: 10 }));
  for (const node of nodes) load(node, rate * 20);
  await clock.advance(15_000);
  expect(burstOf(sent(), rate)).toBeLessThanOrEqual(burst);
  expect(sent().length).toBeGreaterThan(15 * rate * efficiency);
  for (const node of nodes) expect(node.requests.length).toBeGreaterThan(sent().length / 6);
  expect(nodes.map(({ link }) => link.errors)).toEqual([0, 0, 0]);
});

test.each([1, 2, 8])(
  'concurrency %i holds for three nodes, and a late one is not starved',
  async (concurrency) => {
    const { clock, nodes, running } = cluster(hostRule({ concurrency }), () => ({ after: 20 }));
    const check = () => running() > concurrency && expect.fail('past the cap');
    const jobs = [...load(nodes[0], 300 * concurrency), ...load(nodes[1], 300 * concurrency)];
    await clock.advance(2000, check);
    const [late] = load(nodes[2], 1);
    await clock.advance(1000, check);
    expect(succeeded(late)).toBe(true);
    await clock.advance(14_000, check);
    expect(jobs.every(succeeded)).toBe(true);
    nodes[0].expectAtRest();
  },
);

test('a host without limits costs no round trip', async () => {
  const { clock, nodes } = cluster(hostRule({}));
  const jobs = load(nodes[0], 100);
  await clock.advance(100);
  expect([jobs.every(succeeded), nodes[0].link.calls]).toEqual([true, 0]);
});

test('a node that is cut off stops sending, and starts again when it is back', async () => {
  const { clock, nodes, sent } = cluster(hostRule({ rate: 50, concurrency: 4 }));
  const jobs = load(nodes[0], 300);
  await clock.advance(2000);
  nodes[0].link.isCut = true;
  await clock.advance(5000);
  expect(sent().filter((at) => at > 2100)).toEqual([]);
  nodes[0].link.isCut = false;
  await clock.advance(5000);
  expect(jobs.every(succeeded)).toBe(true);
  expect(burstOf(sent(), 50)).toBeLessThanOrEqual(50);
});

test("a dead node's slots return within 15 seconds", async () => {
  const { clock, nodes } = cluster(hostRule({ concurrency: 2 }), ({ at }) => (at < 100 ? HANG : {}));
  load(nodes[0], 2);
  await clock.advance(1000);
  nodes[0].link.isCut = true;
  const [job] = load(nodes[1], 1);
  await clock.advance(15_000);
  expect(job.endedAt).toBeGreaterThan(9000);
});

test('a concurrency that is switched off and on again holds as before', async () => {
  const { clock, nodes, running } = cluster(hostRule({ concurrency: 8 }), () => ({ after: 20 }));
  const setTo = (concurrency) => {
    const { limits } = parseConfig({ limits: hostRule({ concurrency }) });
    for (const { balancer } of nodes) balancer.setRules(new RuleBook(limits));
  };
  for (const node of nodes) load(node, 3000);
  await clock.advance(1000);
  setTo(0);
  setTo(8);
  await clock.advance(100);
  const before = nodes.map(({ requests }) => requests.length);
  await clock.advance(3000, () => running() > 8 && expect.fail('past the cap'));
  for (const [at, { requests }] of nodes.entries()) expect(requests.length - before[at]).toBeGreaterThan(100);
});

test('a job goes whenever it arrives, also in the middle of a report', async () => {
  const { clock, nodes } = cluster(hostRule({ rate: 10, concurrency: 8 }));
  const jobs = [];
  for (const n of range(300)) {
    const submit = () => jobs.push(nodes[0].submit(`http://h${n}.test/`));
    submit();
    await clock.advance(n / 5);
    submit();
    await clock.advance(1000);
  }
  expect(jobs.filter((job) => !succeeded(job))).toEqual([]);
  expect(nodes[0].link.calls).toBeLessThan(300 * 30);
});

test('the slots that other nodes have no use for go to the one that has', async () => {
  const { clock, nodes, running } = cluster(hostRule({ concurrency: 8 }), () => ({ after: 20_000 }));
  load(nodes[0], 1);
  await clock.advance(100);
  load(nodes[1], 10);
  await clock.advance(1000);
  expect(running()).toBe(8);
});

test('deliveries that hang on every node leave a slot for a job on any', async () => {
  const { clock, nodes, running } = cluster(hostRule({ concurrency: 8 }), ({ path }) =>
    path === '/results' ? HANG : {},
  );
  const settings = { ...settingsOf({ timeoutMs: 10_000, retries: 0 }), isDelivery: true };
  for (const { balancer } of nodes) {
    range(16, () =>
      balancer.submit({ target: 'http://a.test/results', settings }, { acceptedAt: clock.now() }),
    );
    await clock.advance(100);
  }
  const waits = [];
  for (const n of range(40)) {
    const submittedAt = clock.now();
    const node = nodes[2 - (n % 3)];
    node.submit(`http://a.test/${n}`);
    await clock.advance(700);
    waits.push(node.requests.find(({ path }) => path === `/${n}`)?.at - submittedAt);
  }
  expect([waits.filter((ms) => !(ms < 600)), running()]).toEqual([[], 6]);
  await clock.advance(100_000);
});

test('the first node back from a long outage does not take the slots that another still uses', async () => {
  const { clock, nodes, running } = cluster(hostRule({ concurrency: 2 }), () => HANG);
  const [holder, rival] = nodes;
  for (const node of [holder, rival]) {
    node.submitMany(2, () => ({ url: 'http://a.test/', timeoutMs: 60_000 }));
    await clock.advance(1000);
  }
  for (const { link } of nodes) link.isCut = true;
  await clock.advance(15_000);
  for (const { link } of [rival, holder]) {
    link.isCut = false;
    await clock.advance(2000);
    expect(running()).toBe(2);
  }
});
