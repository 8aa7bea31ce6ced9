// The rig, with a real store and the feeder in front of it.
import { expect, onTestFinished } from 'vitest';
import { Feeder } from '../../src/batches/feeding/feeder.js';
import { Finisher } from '../../src/batches/feeding/finisher.js';
import { Downloads } from '../../src/batches/files/downloads.js';
import { Readers } from '../../src/batches/reading/readers.js';
import { jobOf, settingsOf, specOf } from '../../src/job/job.js';
import { ParcelPacker } from '../../src/store/parcel.js';
import { PostgresStore } from '../../src/store/postgres/postgres-store.js';
import { SqliteStore } from '../../src/store/sqlite/sqlite-store.js';
import { rig } from './rig.js';
import { newStore } from './yard.js';

export async function openTestStore({ data, databaseUrl }) {
  return data
    ? new SqliteStore({ folder: data, maxBytes: 0, minFreeBytes: 0 })
    : PostgresStore.open({ url: databaseUrl, leaseMs: 600_000, onError: expect.fail });
}

export async function storedRig(
  config = {},
  script = undefined,
  { kind = 'sqlite', window = 16_000, onError = expect.fail } = {},
) {
  const yard = rig(config, script);
  const { clock, balancer } = yard;
  const where = await newStore(kind);
  let store = await openTestStore(where);
  const calls = { made: 0, open: new Set() };
  const watched = new Proxy(store, {
    get:
      (_, name) =>
      (...args) => {
        const call = store[name](...args).finally(() => calls.open.delete(call));
        calls.made++;
        calls.open.add(call);
        return call;
      },
  });
  // Time stands still until the store has answered, and the routines have nothing more to ask of it.
  clock.settle = async () => {
    for (let quietTurns = 0; quietTurns < 2; ) {
      const { made, open } = calls;
      await Promise.allSettled(open);
      await new Promise(setImmediate);
      quietTurns = calls.made === made && open.size === 0 ? quietTurns + 1 : 0;
    }
  };

  const batches = new Map();
  function onProgress({ batch, results }) {
    const handle = batches.get(batch.key);
    for (const { index, code, line } of results)
      handle.results.push({
        index,
        code,
        at: clock.now(),
        get attempts() {
          return JSON.parse(Buffer.concat(line)).attempts;
        },
      });
    if (batch.finishedAt !== undefined) handle.endedAt = clock.now();
  }
  const events = { onProgress, onReturned() {}, onError };
  const startFeeder = () =>
    new Feeder(
      watched,
      balancer,
      new Finisher(new Downloads({ clock }), new Readers()),
      clock,
      { jobs: window, bytes: window * 2048 },
      events,
    );
  let feeder = startFeeder();
  await clock.settle();
  onTestFinished(() => feeder.stop().then(() => store.close()));

  /** Returns an object that gains `results` as they are committed, and `endedAt`. */
  async function post(inputs, { defaults = {}, id = `b${batches.size}`, ...labels } = {}) {
    const packer = new ParcelPacker(0);
    for (const [index, input] of inputs.entries()) {
      const spec = typeof input === 'string' ? input : specOf(input);
      packer.add(index, spec, jobOf(spec, settingsOf(defaults)));
    }
    const { key } = await store.publish({
      id,
      parcels: packer.takeAll(),
      defaults,
      ...labels,
      now: clock.wall(),
    });
    batches.set(key, { key, total: inputs.length, results: [] });
    feeder.batchChanged(key);
    return batches.get(key);
  }

  async function change({ key }, { state, priority }) {
    await (state ? store.setState(key, state) : store.relabel(key, { priority }));
    feeder.batchChanged(key, await store.getBatch(key));
  }

  async function restart() {
    await feeder.stop();
    await store.close();
    store = await openTestStore(where);
    feeder = startFeeder();
  }

  return {
    ...yard,
    restart,
    drain: () => feeder.drain(),
    get store() {
      return store;
    },
    calls,
    post,
    change,
    jobsInMemory: () => feeder.jobsInMemory,
  };
}

export const failuresOf = ({ results }) => results.filter(({ code }) => code);
