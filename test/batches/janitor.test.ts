import { expect, onTestFinished, test } from 'vitest';
import { SystemClock } from '../../src/base/clock.js';
import { Janitor } from '../../src/batches/janitor.js';
import { jobOf, settingsOf } from '../../src/job/job.js';
import { ParcelPacker, pendingJobs } from '../../src/store/parcel.js';
import { range } from '../support/range.js';
import { openTestStore } from '../support/stored-rig.js';
import { folder, newStore, STORES, until } from '../support/yard.js';

test.each(STORES)('on %s, files are removed while many batches are still expiring', async (kind) => {
  const store = await openTestStore(await newStore(kind));
  const packer = new ParcelPacker(0);
  packer.add(0, 'http://a.test/', jobOf('http://a.test/', settingsOf({})));
  const drafts = packer.takeAll();
  const batches = await Promise.all(
    range(100, (n) => store.publish({ id: `b${n}`, parcels: drafts, defaults: {}, now: 0 })),
  );
  const parcels = await store.claim(
    batches.map(({ key }) => ({ batch: key, lane: drafts[0].lane, parcels: 1 })),
    1e9,
  );
  const result = { pool: 'default', line: [Buffer.from('{}\n')], size: 3, hasFile: true };
  const results = parcels.map((parcel) => ({ parcel, ...pendingJobs(parcel)[0], ...result }));
  await store.commit({ results, marks: [], postponed: [], now: 1 });

  const stillListed = [];
  const tidy = async () =>
    stillListed.push((await store.listBatches({ states: ['done'] }, { createdAt: 9, key: 0 }, 100)).length);
  const files = { partialFolder: folder(), store: { list: () => [], tidy } };
  const janitor = new Janitor(store, files, new SystemClock(), 1000, expect.fail);
  onTestFinished(() => janitor.stop().then(() => store.close()));
  await until('all are swept', () => stillListed.length === 100);
  expect([stillListed[0] > 0, stillListed.at(-1)]).toEqual([true, 0]);
});
