// npm run freeze -- FOLDER. Records what this build stores and offers, for later versions to be tested against.
import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { frozenOrigin } from './lib/frozen-origin.js';
import { listen } from './lib/listen.js';
import { createDatabase, runSql, startPostgres } from './lib/postgres.js';
import { FETCHYARD, type ServerProcess, scratchFolder, startServer } from './lib/processes.js';
import { until } from './lib/waiting.js';

const [target] = process.argv.slice(2);
if (!target) throw new Error('Name the folder to write, such as test/compatibility/release-2.');
const save = (name: string, content: string | Buffer): void => writeFileSync(join(target, name), content);
const urls = (count: number, path: (n: number) => string): string[] =>
  Array.from({ length: count }, (_, n) => `http://h${n % 3}.test/${path(n)}`);

/** By name: the batch, the results to wait for, and what is then done to it. */
const BATCHES: Record<string, { body: object; results: number; action?: string }> = {
  finished: {
    body: { jobs: [...urls(3, (n) => ['ok', 'gone', 'page'][n] as string), 'nonsense'] },
    results: 4,
  },
  halfRun: { body: { jobs: urls(100, (n) => (n % 2 ? `held/${n}` : `ok/${n}`)) }, results: 50 },
  chained: {
    body: {
      jobs: [{ url: 'http://h0.test/list', children: [{ each: '$[*]', url: '/{value}', ref: '{value}' }] }],
    },
    results: 2,
  },
  notIdempotent: {
    body: { defaults: { method: 'POST', body: { n: 1 } }, jobs: urls(2, () => 'held') },
    results: 0,
  },
  paused: { body: { jobs: urls(2, () => 'held') }, results: 0, action: 'pause' },
  cancelled: { body: { jobs: urls(2, () => 'held') }, results: 0, action: 'cancel' },
  overdue: { body: { defaults: { deadlineMs: 60_000 }, jobs: urls(2, () => 'held') }, results: 0 },
  owedCallback: { body: { callbackUrl: 'http://hook.test/held', jobs: urls(1, () => 'ok') }, results: 1 },
};

async function text({ url }: ServerProcess, path: string, init?: RequestInit): Promise<string> {
  const response = await fetch(url + path, init);
  if (!response.ok) throw new Error(`${path} answered ${response.status}.`);
  return response.text();
}

/** Runs the batches part of the way, and kills the server. Returns what it last showed of each. */
async function fillStore(flags: string[]): Promise<object> {
  let posts = 0;
  const server = createServer(frozenOrigin(true)).on('request', ({ method }) => {
    if (method === 'POST') posts++;
  });
  const origin = await listen(server);
  const config = join(scratch.path, 'config.yaml');
  const limits = { hosts: { default: { rate: 0, concurrency: 0 } } };
  writeFileSync(
    config,
    JSON.stringify({ limits, pools: { default: { workers: [{ proxy: origin.url }], depth: 512 } } }),
  );
  const yard = await startServer(['--port', '0', '--config', config, ...flags]);
  const shown: Record<string, object> = {};
  for (const [name, { body, results, action }] of Object.entries(BATCHES)) {
    const init = { method: 'POST', headers: { 'idempotency-key': name }, body: JSON.stringify(body) };
    const path = `/v1/batches/${JSON.parse(await text(yard, '/v1/batches', init)).id}`;
    const read = (): Promise<string> => text(yard, `${path}/results?follow=false`);
    await until(`${name} has its results`, async () => (await read()).split('\n').length > results);
    if (action) await text(yard, `${path}/${action}`, { method: 'POST' });
    shown[name] = { body, status: JSON.parse(await text(yard, path)), results: await read() };
  }
  await until('the POSTs and the callback are sent', () => posts === 3);
  await yard.stop('SIGKILL');
  await origin.close();
  return shown;
}

async function describeSurface(): Promise<object> {
  const yard = await startServer(['--port', '0', '--data', join(scratch.path, 'empty'), '--allow-private']);
  const csv = await text(yard, '/v1/batches?stream=true&format=csv', {
    method: 'POST',
    body: `${yard.url}/healthz`,
  });
  const series = (await text(yard, '/metrics')).match(/^fetchyard_(?!http_request)\S+/gm);
  const openApi = JSON.parse(await text(yard, '/openapi.json'));
  await yard.stop();
  const flagsOf = (command: string): unknown =>
    execFileSync(process.execPath, [FETCHYARD, command, '--help'], { encoding: 'utf8' }).match(
      /(?<=^ {2}(?:-\w, )?)--[\w-]+/gm,
    );
  const client = await import(join(FETCHYARD, '../../client/public.js'));
  return {
    csvColumns: csv.slice(0, csv.indexOf('\r')),
    series,
    flags: { serve: flagsOf('serve'), fetch: flagsOf('fetch') },
    exports: Object.keys(client),
    methods: Object.getOwnPropertyNames(client.Fetchyard.prototype),
    openApi,
  };
}

const scratch = scratchFolder();
const postgres = await startPostgres();
try {
  mkdirSync(target, { recursive: true });
  const data = join(scratch.path, 'data');
  const onSqlite = await fillStore(['--data', data]);
  for (const name of readdirSync(data)) save(`${name}.gz`, gzipSync(readFileSync(join(data, name))));

  const url = await createDatabase(postgres.url);
  const onPostgres = await fillStore(['--database-url', url]);
  const rows: Record<string, unknown> = {};
  for (const table of ['format', 'nodes', 'batches', 'parcels', 'results']) {
    const [all] = await runSql<{ rows: unknown }>(
      url,
      `SELECT json_agg(t) AS rows FROM fetchyard.${table} t`,
    );
    rows[table] = all?.rows;
  }
  save('postgres-rows.json.gz', gzipSync(JSON.stringify(rows)));
  save('batches.json.gz', gzipSync(JSON.stringify({ sqlite: onSqlite, postgres: onPostgres })));
  save('surface.json.gz', gzipSync(JSON.stringify(await describeSurface())));
  copyFileSync('config/fetchyard.yaml', join(target, 'settings.yaml'));
} finally {
  await postgres.close();
  scratch.remove();
}
