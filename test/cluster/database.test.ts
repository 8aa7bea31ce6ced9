// What a real database and the network to it can do to a cluster.
import { writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import pg from 'pg';
import { expect, inject, onTestFinished, test } from 'vitest';
import { createAuthority, createCertificate } from '../../scripts/lib/certificates.js';
import { listen } from '../../scripts/lib/listen.js';
import { runSql, startPostgres } from '../../scripts/lib/postgres.js';
import { AUDIT_PAGE } from '../../src/store/postgres/node-lease.js';
import { PostgresStore } from '../../src/store/postgres/postgres-store.js';
import { holdingOrigin, origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { openTestStore } from '../support/stored-rig.js';
import { folder, newStore, until, yard, yardProcess } from '../support/yard.js';

/** Stands between a node and its database. With no `target`, it hangs up. */
async function relay(target) {
  const pairs = new Set();
  const self = {
    target,
    /** From now on, the open connections carry nothing and say nothing. */
    silence() {
      for (const socket of [...pairs].flat()) socket.unpipe();
    },
  };
  const server = await listen(
    net.createServer((near) => {
      if (!self.target) return near.destroy();
      const far = net.connect(new URL(self.target).port, '127.0.0.1');
      pairs.add([near, far]);
      near
        .on('error', () => far.destroy())
        .pipe(far)
        .on('error', () => near.destroy())
        .pipe(near);
    }),
  );
  onTestFinished(() => {
    for (const socket of [...pairs].flat()) socket.destroy();
    return server.close();
  });
  return Object.assign(self, { url: target.replace(/:\d+/, `:${new URL(server.url).port}`) });
}

const isReady = async (node) => (await node.call('/readyz')).ok;

test('when a standby takes over after a long outage, a node that comes back late keeps its jobs', async () => {
  const postgres = await startPostgres();
  onTestFinished(postgres.close);
  const standby = await postgres.startStandby();
  const [site, early, late] = [await holdingOrigin(), await relay(postgres.url), await relay(postgres.url)];
  const sender = await yardProcess({ store: { databaseUrl: late.url, leaseMs: 3000 } });
  const { id } = await sender.submit(range(5, () => ({ url: site.url, method: 'POST' })));
  await until('they are sent', () => site.requests.length === 5);
  const other = await yardProcess({ store: { databaseUrl: early.url, leaseMs: 3000 } });
  await postgres.crash();
  const count = async (condition) =>
    (await runSql(standby.url, `SELECT FROM fetchyard.nodes WHERE ${condition}`)).length;
  await until('both leases have run out', async () => (await count('expires_at < now()')) === 2);
  await standby.promote();
  early.target = standby.url;
  await until('one is back', () => isReady(other));
  const since = await other.metric('database_statements_total');
  await until('it has polled', async () => (await other.metric('database_statements_total')) > since + 15);
  late.target = standby.url;
  for (const { response } of site.requests) response.end();
  expect([(await other.results(id)).map(({ ok }) => ok), site.requests.length]).toEqual([
    Array(5).fill(true),
    5,
  ]);
}, 60_000);

test('connections that are silently dropped are replaced, and listen again', async () => {
  const { databaseUrl } = await newStore('postgres');
  const [site, path] = [await origin(), await relay(databaseUrl)];
  const node = await yardProcess({ store: { databaseUrl: path.url, leaseMs: 3000 } });
  await node.run([site.url]);
  const listeners = () =>
    runSql(
      databaseUrl,
      "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'UPDATE nodes%'",
    );
  await until('it beats', async () => (await listeners()).length);
  path.silence();
  await until('it beats on another connection', async () => (await listeners()).length > 1);
  await until('it is ready', () => isReady(node));
  expect((await node.run([site.url]))[0].ok).toBe(true);
});

test('readers that wait for a lock are cancelled on the server, and do not starve the heartbeat', async () => {
  const store = { ...(await newStore('postgres')), leaseMs: 2000 };
  const [site, node] = [await origin(), await yardProcess({ store })];
  const { id } = await node.submit([site.url]);
  await node.results(id);
  const blocker = new pg.Client(store.databaseUrl);
  await blocker.connect();
  onTestFinished(() => blocker.end());
  await blocker.query('BEGIN; LOCK TABLE fetchyard.results');
  let isOver = false;
  const reading = Promise.allSettled(range(30, () => node.results(id, '?follow=false'))).then(
    () => (isOver = true),
  );
  const seen = { blocked: 0, expired: 0 };
  await until('the readers have given up', async () => {
    const [now] = await runSql(
      store.databaseUrl,
      `SELECT
      (SELECT count(*)::int FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock') AS blocked,
      (SELECT count(*)::int FROM fetchyard.nodes WHERE expires_at < now()) AS expired`,
    );
    Object.assign(seen, {
      blocked: Math.max(seen.blocked, now.blocked),
      expired: seen.expired + now.expired,
    });
    return isOver;
  });
  await reading;
  expect(seen).toEqual({ blocked: 10, expired: 0 });
});

test('sslmode means what it means to libpq', async () => {
  const authority = await createAuthority();
  const postgres = await startPostgres(await createCertificate(authority));
  onTestFinished(postgres.close);
  const [root, wrong] = ['root', 'wrong'].map((name) => join(folder(), name));
  writeFileSync(root, authority.cert);
  writeFileSync(wrong, inject('authority').cert);
  async function connect(query, url = postgres.url) {
    const node = await yard({ store: { databaseUrl: `${url}?${query}` } }).catch(() => undefined);
    if (!node) return 'refused';
    const [{ ssl }] = await runSql(
      url,
      "SELECT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name LIKE 'fetchyard-%' ORDER BY backend_start DESC",
    );
    await node.stop();
    return ssl ? 'tls' : 'plain';
  }
  const expected = {
    '': 'tls',
    'sslmode=disable': 'plain',
    'sslmode=allow': 'plain',
    'sslmode=require': 'tls',
    [`sslmode=require&sslrootcert=${wrong}`]: 'refused',
    'sslmode=verify-full': 'refused',
    [`sslrootcert=${root}&sslmode=verify-ca`]: 'tls',
    'sslmode=sometimes': 'refused',
  };
  for (const [query, outcome] of Object.entries(expected))
    expect([query, await connect(query)]).toEqual([query, outcome]);
  expect(await connect('sslmode=require', (await newStore('postgres')).databaseUrl)).toBe('refused');
});

test("the database's own defaults, and a name in the URL, change nothing", async () => {
  const { databaseUrl } = await newStore('postgres');
  await runSql(
    databaseUrl,
    `ALTER DATABASE ${new URL(databaseUrl).pathname.slice(1)} SET default_transaction_isolation = serializable`,
  );
  const store = { databaseUrl: `${databaseUrl}?application_name=mine` };
  const [site, nodes] = [await origin(), await Promise.all(range(3, () => yard({ store })))];
  const results = await Promise.all(nodes.map((node) => node.run(range(100, () => site.url))));
  expect(results.flat().filter(({ ok }) => ok).length).toBe(300);
  expect(await runSql(databaseUrl, "SELECT FROM pg_stat_activity WHERE application_name = 'mine'")).toEqual(
    [],
  );
});

test('a role that cannot create the schema is told the SQL that lets it start', async () => {
  const { databaseUrl } = await newStore('postgres');
  await runSql(databaseUrl, 'CREATE ROLE "plain user" LOGIN');
  const store = { databaseUrl: databaseUrl.replace('postgres@', 'plain%20user@') };
  const { message } = await yard({ store }).catch((error) => error);
  await runSql(databaseUrl, /CREATE SCHEMA.*(?=\.$)/.exec(message)[0]);
  expect(await isReady(await yard({ store }))).toBe(true);
});

test('a poll reads one page of the pauses, and comes round to them all', async () => {
  const store = await openTestStore(await newStore('postgres'));
  onTestFinished(() => store.close());
  const subjects = range(AUDIT_PAGE + 50, (n) => `http://h${n}.test`);
  await store.savePauses(
    subjects.map((subject) => ({ subject, endsAt: 600_000 })),
    0,
  );
  const polls = [[]];
  const onNotice = ({ origin }) => polls.at(-1).push(origin);
  store.cluster.listen({ onNotice, onPoll: () => polls.push([]) });
  for (const _ of range(3)) await store.cluster.poll();
  expect(polls.map(({ length }) => length)).toEqual([AUDIT_PAGE, 50, AUDIT_PAGE, 0]);
  expect(new Set(polls.flat())).toEqual(new Set(subjects));
});

test('a shutdown spends its grace period on results that the database has yet to take', async () => {
  const [site, store] = [await holdingOrigin(), await newStore('postgres')];
  const node = await yardProcess({ store, server: { shutdownGraceMs: 20_000 } });
  const { id } = await node.submit([{ url: site.url, method: 'POST' }]);
  await until('it is sent', () => site.requests.length === 1);
  const rename = (from, to) => runSql(store.databaseUrl, `ALTER TABLE fetchyard.${from} RENAME TO ${to}`);
  await rename('results', 'away');
  site.requests[0].response.end();
  await until('the commit has failed', async () => !(await isReady(node)));
  const stopped = node.stop();
  await node.until('it drains', () => node.stderr.includes('draining'));
  await rename('away', 'results');
  await stopped;
  expect(await (await yard({ store })).results(id)).toMatchObject([{ ok: true }]);
});

test('a node that joins beside a silent one allows for an outage, and so does one whose heartbeat stalls', async () => {
  const { databaseUrl } = await newStore('postgres');
  const join = async (leaseMs) => {
    const store = await PostgresStore.open({ url: databaseUrl, leaseMs, onError: expect.fail });
    onTestFinished(() => store.close());
    return store.cluster;
  };
  const limits = async () => (await runSql(databaseUrl, 'SELECT FROM fetchyard.limits')).length;
  const [steady, stalled] = [await join(600_000), await join(1000)];
  await steady.writeLimits([{ key: 'slots', expected: '', state: '{}', expiresAt: 0 }]);
  await until('it has missed its beats', () => !stalled.isReachable);
  await stalled.heartbeat();
  await runSql(databaseUrl, "UPDATE fetchyard.nodes SET expires_at = now() + interval '585 s'");
  const newcomer = await join(600_000);
  expect([steady, stalled, newcomer].map(({ sinceOutageMs }) => Number.isFinite(sinceOutageMs))).toEqual([
    false,
    true,
    true,
  ]);
  await newcomer.poll();
  expect(await limits()).toBe(1);
  await steady.poll();
  expect(await limits()).toBe(0);
});
