// Stored batches over the virtual-clock balancer.
import { expect, onTestFinished, test } from 'vitest';
import { Runner } from '../../src/batches/feeding/runner.js';
import { jobOf, settingsOf } from '../../src/job/job.js';
import { ParcelPacker } from '../../src/store/parcel.js';
import { SqliteStore } from '../../src/store/sqlite/sqlite-store.js';
import { range } from '../support/range.js';
import { rig } from '../support/rig.js';
import { folder } from '../support/yard.js';

test('jobs that are redirected to a paused host leave room for other batches, and all end', async () => {
  const { balancer, clock } = rig({}, ({ host, path, at }) => {
    if (host.startsWith('short')) return { status: 302, headers: { location: `http://busy.test${path}` } };
    return host === 'busy.test' && at < 1000 ? { status: 429, headers: { 'retry-after': '60' } } : {};
  });
  const store = new SqliteStore({ folder: folder(), maxBytes: 0, minFreeBytes: 0 });
  const events = { onProgress() {}, onReturned() {}, onError: expect.fail };
  const runner = new Runner(store, balancer, clock, { jobs: 2000, bytes: 1e9 }, events);
  onTestFinished(() => runner.stop().then(() => store.close()));

  async function submit(id, urls) {
    const packer = new ParcelPacker(0);
    for (const [index, url] of urls.entries()) packer.add(index, url, jobOf(url, settingsOf({})));
    const { key } = await store.publish({ id, parcels: packer.takeAll(), defaults: {}, now: clock.wall() });
    runner.batchChanged(key);
    return key;
  }
  /** In steps, since the runner waits for a turn of the event loop between its own. */
  async function pass(ms) {
    for (let passed = 0; passed < ms; passed += 5) {
      await new Promise(setImmediate);
      await clock.advance(5);
    }
  }

  const redirected = await submit(
    'a',
    range(4000, (n) => `http://short${n % 4}.test/${n}`),
  );
  await pass(1000);
  const other = await submit('b', ['http://other.test/']);
  await pass(1000);
  expect(await store.getBatch(other)).toMatchObject({ state: 'done' });

  await clock.advance(58_000);
  await pass(3000);
  expect(await store.getBatch(redirected)).toMatchObject({ state: 'done', succeeded: 4000 });
});
