import { statSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import pg from 'pg';
import { describe, expect, test } from 'vitest';
import { frozenOrigin } from '../../scripts/lib/frozen-origin.js';
import { runSql } from '../../scripts/lib/postgres.js';
import { Child } from '../../scripts/lib/processes.js';
import { SystemClock } from '../../src/base/clock.js';
import { frozenJson, frozenStore, RELEASES } from '../support/frozen.js';
import { origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { linesOf, STORES, yard } from '../support/yard.js';

describe.each(RELEASES)('a store that %s was killed on', (release) => {
  test.each(STORES)('opens whole on %s, and every batch carries on', async (kind) => {
    const site = await origin(frozenOrigin(false));
    const batches = frozenJson(release, 'batches')[kind];
    const clock = new SystemClock();
    const anHourLater = Date.parse(batches.finished.status.createdAt) + 3_600_000;
    clock.wall = () => anHourLater + Math.floor(clock.now());
    const store = { ...(await frozenStore(release, kind)), leaseMs: 1000 };
    const api = await yard({ store, pools: { default: { workers: [{ proxy: site.url }] } } }, clock);
    const idOf = (name) => batches[name].status.id;
    const endsOf = async (name) =>
      (await api.results(idOf(name), '?order=input')).map(({ error, body }) => error?.code ?? body);

    for (const [name, { body, status, results }] of Object.entries(batches)) {
      const before = linesOf(results);
      expect((await api.results(status.id, '?follow=false')).slice(0, before.length)).toEqual(before);
      expect((await api.submit(body, '', { 'idempotency-key': name })).id).toBe(status.id);
    }
    for (const name of ['finished', 'cancelled', 'paused'])
      expect(await api.status(idOf(name))).toMatchObject(batches[name].status);

    expect(await endsOf('halfRun')).toEqual(range(100, (n) => (n % 2 ? `/held/${n}` : `/ok/${n}`)));
    expect(await endsOf('chained')).toEqual(['["ok", "held"]', '/ok', '/held']);
    expect(await endsOf('notIdempotent')).toEqual(['interrupted', 'interrupted']);
    expect(await endsOf('overdue')).toEqual(['deadline', 'deadline']);
    expect((await api.get('/v1/stats')).queued).toBe(2);
    await api.act(idOf('paused'), 'resume');
    expect(await endsOf('paused')).toEqual(['/held', '/held']);
    await api.untilStatus(idOf('owedCallback'), ({ callback }) => callback.state === 'delivered');
    expect(site.requests.filter(({ url }) => url.includes('/ok/'))).toEqual([]);
    expect(site.requests.filter(({ method }) => method === 'POST').map(({ url }) => url)).toEqual([
      'http://hook.test/held',
    ]);

    const retried = await api.act(idOf('finished'), 'retry');
    expect((await api.results(retried.id, '?order=input')).map(({ error }) => error.code)).toEqual([
      'http_status',
      'invalid_url',
    ]);
  });
});

test('PostgreSQL is not upgraded under a node of an older release', async () => {
  const store = await frozenStore('release-1', 'postgres');
  await runSql(store.databaseUrl, "UPDATE fetchyard.nodes SET expires_at = now() + interval '1 hour'");
  await expect(yard({ store })).rejects.toThrow('1 node(s) of an older Fetchyard');
  expect(await runSql(store.databaseUrl, 'SELECT version FROM fetchyard.format')).toEqual([{ version: 1 }]);
});

describe('a kill in the middle of a migration', () => {
  async function killWhen(flags, isMidway) {
    const server = new Child([process.execPath, 'dist/cli/main.js', 'serve', '--port', '0', ...flags]);
    await server.until('it is migrating', isMidway);
    await server.stop('SIGKILL');
  }

  async function expectWhole(kind, store) {
    const api = await yard({ store: { ...store, retentionHours: 1e6 } });
    const { status, results } = frozenJson('release-1', 'batches')[kind].finished;
    expect(await api.results(status.id)).toEqual(linesOf(results));
  }

  test('leaves SQLite as it was', async () => {
    const store = await frozenStore('release-1', 'sqlite');
    const file = join(store.data, 'fetchyard.db');
    const inspect = (sql) => {
      const db = new Sqlite(file);
      const version = db.exec(sql).prepare('PRAGMA user_version').pluck().get();
      db.close();
      return version;
    };
    inspect(`WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 300000)
      INSERT INTO batches (id, state, total, created_at, finished_at, defaults) SELECT 'b' || i, 'done', 0, i, 4e12, hex(randomblob(50)) FROM n`);
    await killWhen(
      ['--data', store.data],
      () => statSync(`${file}-wal`, { throwIfNoEntry: false })?.size > 1e6,
    );
    expect(inspect('')).toBe(1);
    await expectWhole('sqlite', store);
  });

  test('leaves PostgreSQL as it was', async () => {
    const store = await frozenStore('release-1', 'postgres');
    const blocker = new pg.Client(store.databaseUrl);
    await blocker.connect();
    await blocker.query('BEGIN; LOCK TABLE fetchyard.parcels');
    const waiting = "SELECT FROM pg_locks WHERE NOT granted AND relation = 'fetchyard.parcels'::regclass";
    await killWhen(
      ['--database-url', store.databaseUrl],
      async () => (await blocker.query(waiting)).rowCount,
    );
    await blocker.end();
    expect(await runSql(store.databaseUrl, 'SELECT version FROM fetchyard.format')).toEqual([{ version: 1 }]);
    await expectWhole('postgres', store);
  });
});
