// One suite for every store.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { jobOf, settingsOf } from '../../src/job/job.js';
import { ParcelPacker, pendingJobs } from '../../src/store/parcel.js';
import { range } from '../support/range.js';
import { openTestStore } from '../support/stored-rig.js';
import { newStore, STORES } from '../support/yard.js';

const START = { batch: 0, lane: '' };
const LANE = 'a.test default';

function pack(specs, from = 0) {
  const packer = new ParcelPacker(0);
  for (const [n, spec] of specs.entries()) packer.add(from + n, spec, jobOf(spec, settingsOf({})));
  return packer.takeAll();
}

const urls = (count, host = 'a.test') => range(count, (n) => `https://${host}/${n}`);
const publish = (store, specs, details = {}) =>
  store.publish({ id: 'b', parcels: pack(specs), defaults: {}, now: 1000, ...details });
const claim = (store, { key }, parcels = 99, lane = LANE) =>
  store.claim([{ batch: key, lane, parcels }], 1e9);
const resultsOf = (parcel, details = () => ({})) =>
  pendingJobs(parcel).map((job) => ({
    parcel,
    ...job,
    pool: 'default',
    line: [Buffer.from(`{"index":${job.index}}\n`)],
    size: `{"index":${job.index}}\n`.length,
    ...details(job),
  }));
const commit = (store, results, starts = []) =>
  store.commit({
    results,
    marks: starts.map((job) => ({ ...job, isStarted: true })),
    postponed: [],
    now: 2000,
  });

describe.each(STORES)('the %s store', (kind) => {
  async function open(where) {
    const store = await openTestStore(where ?? (await newStore(kind)));
    const close = vi.fn(() => store.close());
    onTestFinished(() => (close.mock.calls.length ? undefined : close()));
    return Object.assign(store, { closeOnce: close });
  }

  test('a staged batch is hidden until it is published, and then whole', async () => {
    const store = await open();
    await store.stage('b', pack(urls(40)));
    expect([
      await store.findBatch('id', 'b'),
      await store.listFlows({ priority: 'normal' }, START, 9),
      await store.countPending(),
    ]).toEqual([undefined, [], { published: 0, staged: 40, sleeping: 0 }]);
    const batch = await publish(store, [], { parcels: pack(urls(2), 40), defaults: { body: "\0'; --é" } });
    expect(batch).toMatchObject({ id: 'b', state: 'running', total: 42, createdAt: 1000 });
    expect(await store.openBatches([batch.key, 99])).toEqual([
      { batch, defaults: JSON.stringify({ body: "\0'; --é" }) },
    ]);
    expect((await claim(store, batch)).flatMap(pendingJobs).map(({ index }) => index)).toEqual(range(42));
  });

  test('an idempotency key gives the first batch, even in a race, until that is removed', async () => {
    const store = await open();
    const idempotency = { key: 'k', fingerprint: 'f' };
    const batches = await Promise.all(range(5, (n) => publish(store, urls(1), { id: `b${n}`, idempotency })));
    expect(new Set(batches.map(({ id }) => id)).size).toBe(1);
    await store.removeBatch(batches[0].id);
    expect((await publish(store, urls(1), { id: 'new', idempotency })).id).toBe('new');
  });

  test('flows are listed by batch, by lane, or all of a priority, without those of paused batches', async () => {
    const store = await open();
    const { key } = await publish(store, [...urls(70, 'c.test'), ...urls(2)]);
    await publish(store, urls(5), { id: 'high', priority: 'high' });
    await store.setState((await publish(store, urls(6), { id: 'paused' })).key, 'paused');
    await claim(store, await publish(store, urls(7), { id: 'claimed' }));
    await publish(store, urls(8), { id: 'last' });
    const list = async (scope, after = START, limit = 9) =>
      (await store.listFlows({ priority: 'normal', ...scope }, after, limit)).map(({ jobs }) => jobs);
    expect([await list({}), await list({}, START, 1), await list({}, { batch: key, lane: LANE })]).toEqual([
      [2, 70, 0, 8],
      [2],
      [0, 8],
    ]);
    expect([await list({ batch: key }), await list({ batch: key }, { batch: key, lane: LANE })]).toEqual([
      [2, 70],
      [70],
    ]);
    expect([await list({ lane: LANE }), await list({ lane: LANE, priority: 'high' })]).toEqual([[2, 8], [5]]);
    expect(await store.countUnclaimed(['a.test', 'a.tes', 'c.test'])).toEqual([15, 0, 70]);
  });

  test('the count of pending jobs follows every change', async () => {
    const store = await open();
    const batch = await publish(store, urls(3));
    await publish(store, urls(10), { id: 'deleted' });
    await store.stage('dropped', pack(urls(100)));
    await commit(store, resultsOf((await claim(store, batch))[0]).slice(2));
    expect(await store.countPending()).toMatchObject({ published: 12, staged: 100 });
    await store.removeBatch('deleted');
    await store.discardStaged('dropped');
    while (await store.purge(0));
    expect(await store.countPending()).toMatchObject({ published: 2, staged: 0 });
  });

  test('a parcel is claimed once until it is released', async () => {
    const store = await open();
    const batch = await publish(store, urls(70));
    const [first] = await claim(store, batch, 1);
    expect(await store.countUnclaimed(['a.test'])).toEqual([40]);
    expect(await store.claim([{ batch: batch.key, lane: LANE, parcels: 9 }], 1)).toHaveLength(1);
    expect([(await claim(store, batch)).length, (await claim(store, batch)).length]).toEqual([1, 0]);
    await store.release([first]);
    expect((await claim(store, batch)).map(({ id }) => id)).toEqual([first.id]);
  });

  test('results get seq without gaps, count once however often they are committed, and end the batch', async () => {
    const store = await open();
    const batch = await publish(store, urls(3));
    const [parcel] = await claim(store, batch);
    const [a, b, c] = resultsOf(parcel, ({ index }) => ({ code: [undefined, 'dns', 'cancelled'][index] }));
    for (const results of [[c], [c, a, a], [b], [b]]) await commit(store, results);
    expect(await store.getBatch(batch.key)).toMatchObject({
      state: 'done',
      finishedAt: 2000,
      succeeded: 1,
      failed: 1,
      cancelled: 1,
      errors: { dns: 1 },
    });
    expect(
      (await store.resultHeads(batch.key, 'completion', 0, 9)).map(({ seq, index, kind }) => [
        seq,
        index,
        kind,
      ]),
    ).toEqual([
      [1, 2, 'cancelled'],
      [2, 0, 'succeeded'],
      [3, 1, 'failed'],
    ]);
    expect((await store.resultHeads(batch.key, 'input', -1, 2)).map(({ seq }) => seq)).toEqual([2, 3]);
    expect(await store.resultLines(batch.key, [3, 1])).toEqual([b.line, c.line]);
    expect(await store.resultSpecs(batch.key, [3])).toEqual(['https://a.test/1']);
  });

  test('an old claim can neither commit, start nor release', async () => {
    const store = await open();
    const batch = await publish(store, urls(2));
    const [old] = await claim(store, batch);
    await store.release([old]);
    await claim(store, batch);
    expect(await commit(store, resultsOf(old), resultsOf(old))).toEqual({
      progress: [],
      lost: new Set([old]),
    });
    await store.release([old]);
    expect(await claim(store, batch)).toEqual([]);
  });

  test('children are stored with their parent, once, under the next free indexes', async () => {
    const store = await open();
    const batch = await publish(store, urls(1));
    const results = resultsOf((await claim(store, batch))[0], () => ({
      children: urls(2).map((target) => ({
        json: JSON.stringify({ target, parent: 0 }),
        lane: 'a.test default',
        delayMs: 0,
      })),
    }));
    await commit(store, results);
    await commit(store, results);
    expect(await store.getBatch(batch.key)).toMatchObject({ state: 'running', total: 3, succeeded: 1 });
    const [children] = await claim(store, batch);
    expect([children.addedMs, ...pendingJobs(children).map(({ index }) => index)]).toEqual([1000, 1, 2]);
  });

  test('after a restart, claims are gone, and results and marks of sending are not', async () => {
    const where = await newStore(kind);
    const before = await open(where);
    const batch = await publish(before, urls(3));
    const [done, started] = resultsOf((await claim(before, batch))[0]);
    await commit(before, [done], [started]);
    await before.closeOnce();
    expect(await claim(await open(where), batch)).toMatchObject([{ pending: 0b110, started: 0b010 }]);
  });

  test('overdue parcels are found by their deadline', async () => {
    const store = await open();
    const { key } = await publish(store, [
      ...urls(1),
      ...[900, 300].map((deadlineMs) => ({ target: 'https://a.test/', options: { deadlineMs } })),
    ]);
    expect([await store.nextDueAt(), await store.claimOverdue(1299, 9)]).toEqual([1300, []]);
    const results = (await store.claimOverdue(1300, 9)).flatMap((parcel) => resultsOf(parcel));
    expect(results.map(({ index }) => index)).toEqual([2]);
    await commit(store, results);
    expect(await store.nextDueAt()).toBe(1900);
    await store.setState(key, 'cancelled');
    await commit(
      store,
      (await store.claimOverdue(1300, 9)).flatMap((parcel) => resultsOf(parcel)),
    );
    expect([(await store.getBatch(key)).finishedAt, await store.nextDueAt()]).toEqual([2000, undefined]);
  });

  test('a cancel is for good', async () => {
    const store = await open();
    const batch = await publish(store, urls(1));
    for (const state of ['paused', 'cancelled', 'running']) await store.setState(batch.key, state);
    await commit(store, resultsOf((await claim(store, batch))[0]));
    expect(await store.getBatch(batch.key)).toMatchObject({ state: 'cancelled', finishedAt: 2000 });
  });

  test('a callback falls due when its batch ends, is leased, and holds off retention', async () => {
    const store = await open();
    const batch = await publish(store, urls(1), { callbackUrl: 'https://hook.test/' });
    expect(await store.claimDeliveries(9000, 9500, 9, [])).toEqual([]);
    await commit(store, resultsOf((await claim(store, batch))[0]));
    const due = async (now) => (await store.claimDeliveries(now, now + 500, 9, [])).length;
    expect([await due(2000), await due(2499), await due(2500), await store.purge(1e9)]).toEqual([
      1,
      0,
      1,
      false,
    ]);
    const report = {
      key: batch.key,
      channel: 'callback',
      before: (await store.getBatch(batch.key)).callback,
    };
    await store.recordDelivery({ ...report, status: { url: 'u', state: 'delivered', attempts: 2 } }, 0);
    // From a node that was frozen meanwhile.
    await store.recordDelivery(
      { ...report, status: { url: 'u', state: 'pending', attempts: 1 }, nextAt: 5 },
      0,
    );
    expect([
      await due(1e9),
      (await store.getBatch(batch.key)).callback.state,
      await store.purge(1e9),
    ]).toEqual([0, 'delivered', true]);
  });

  test('the digests of a large harvest are purged in steps too', async () => {
    const store = await open();
    const [parcel] = await claim(store, await publish(store, urls(1)));
    await commit(
      store,
      resultsOf(parcel, () => ({ children: [], sources: range(20_000, String) })),
    );
    await store.removeBatch('b');
    let steps = 0;
    while (await store.purge(0)) steps++;
    expect(steps).toBeGreaterThan(10);
  });

  test('purge removes what is old or deleted, in steps, and nothing else', async () => {
    const store = await open();
    const [old, deleted, live] = [
      await publish(store, urls(5000)),
      await publish(store, urls(99), { id: 'd' }),
      await publish(store, urls(1), { id: 'l' }),
    ];
    await commit(
      store,
      (await claim(store, old, 999)).flatMap((parcel) => resultsOf(parcel)),
    );
    expect(await store.purge(2000)).toBe(false);
    await claim(store, deleted, 1);
    await store.removeBatch('d');
    let steps = 0;
    while (await store.purge(2001)) steps++;
    expect(steps).toBeGreaterThan(4);
    expect([await store.resultHeads(old.key, 'completion', 0, 1), await claim(store, deleted)]).toEqual([
      [],
      [],
    ]);
    expect(await store.listBatches({ states: ['running', 'done'] }, { createdAt: 1e9, key: 0 }, 9)).toEqual([
      live,
    ]);
  });
});
