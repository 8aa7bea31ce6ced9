import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { expect, inject, onTestFinished } from 'vitest';
import { createDatabase } from '../../scripts/lib/postgres.js';
import { scratchFolder, startServer } from '../../scripts/lib/processes.js';
import { until } from '../../scripts/lib/waiting.js';
import { SystemClock } from '../../src/base/clock.js';
import { parseConfig } from '../../src/config/load-config.js';
import { startService } from '../../src/service/service.js';

import { range } from './range.js';

export { until };

export function folder() {
  const { path, remove } = scratchFolder();
  onTestFinished(remove);
  return path;
}

export const STORES = ['sqlite', 'postgres'];

/** The `store` settings for a new, empty store. */
export async function newStore(kind = 'sqlite') {
  return kind === 'sqlite'
    ? { data: join(folder(), 'data') }
    : { databaseUrl: await createDatabase(inject('postgresUrl')) };
}

function testConfig({ server, store, limits, egress, ...rest }) {
  return {
    server: { port: 0, shutdownGraceMs: 0, ...server },
    store: { data: join(folder(), 'data'), ...store },
    limits: { hosts: { default: { rate: 0, concurrency: 0 } }, ...limits },
    // A closed port on loopback, so that no test can ask a real name server.
    egress: { allowPrivate: true, dnsServers: ['127.0.0.1:1'], ...egress },
    ...rest,
  };
}

/** The whole service in this process, without host limits unless the test sets some. */
export async function yard(config = {}, clock = new SystemClock()) {
  const logs = [];
  const log = pino({ level: 'debug' }, { write: (line) => logs.push(line) });
  const service = await startService(parseConfig(testConfig(config)), clock, log);
  onTestFinished(async () => {
    await service.stop(0);
    expect(logs.filter((line) => line.includes('"stack"'))).toEqual([]);
  });
  return { ...service, ...apiOf(service.url, config.server?.apiKeys?.[0]), logs, clock };
}

/** The same as a process of its own, which can be killed. */
export async function yardProcess(config = {}, options = {}) {
  const file = join(folder(), 'config.yaml');
  writeFileSync(file, JSON.stringify(testConfig(config)));
  const server = await startServer(['--config', file], options);
  onTestFinished(() => server.stop('SIGKILL'));
  return Object.assign(server, apiOf(server.url));
}

export const linesOf = (text) =>
  text
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));

export function apiOf(url, key) {
  function call(path, { body, headers, ...init } = {}) {
    const isJson = body?.constructor === Object || Array.isArray(body);
    return fetch(url + path, {
      method: body === undefined ? 'GET' : 'POST',
      headers: { ...(key && { authorization: `Bearer ${key}` }), ...headers },
      body: isJson ? JSON.stringify(body) : body,
      duplex: 'half',
      ...init,
    });
  }
  async function ok(path, init) {
    const response = await call(path, init);
    if (!response.ok) throw new Error(`${path} answered ${response.status}: ${await response.text()}`);
    return response;
  }
  const get = async (path, init) => (await ok(path, init)).json();
  const lines = async (path, init) => linesOf(await (await ok(path, init)).text());
  const status = (id) => get(`/v1/batches/${id}`);
  return {
    call,
    get,
    status,
    fetch: (job, init) => get('/v1/fetch', { body: JSON.stringify(job), ...init }),
    submit: (body, query = '', headers = {}) => get(`/v1/batches${query}`, { body, headers }),
    act: (id, action) => get(`/v1/batches/${id}/${action}`, { method: 'POST' }),
    results: (id, query = '') => lines(`/v1/batches/${id}/results${query}`),
    /** Runs a batch to its end, and returns its results in input order. */
    run: async (body, query = '') =>
      (await lines(`/v1/batches?stream=true${query}`, { body })).sort((a, b) => a.index - b.index),
    dryRun: (body, query = '', headers = {}) => lines(`/v1/batches?dryRun=true${query}`, { body, headers }),
    untilStatus: (id, test) => until(`${test}`, () => status(id).then((batch) => test(batch) && batch)),
    async problem(path, init) {
      const response = await call(path, init);
      expect(response.headers.get('content-type')).toBe('application/problem+json');
      const problem = await response.json();
      expect(problem.status).toBe(response.status);
      return { ...problem, retryAfter: response.headers.get('retry-after') };
    },
    async metric(series) {
      const line = (await (await ok('/metrics')).text())
        .split('\n')
        .find((each) => each.startsWith(`fetchyard_${series} `));
      return line && Number(line.split(' ').at(-1));
    },
  };
}

export const urlsOn = ({ url }, count) => range(count, (n) => `${url}/${n}`);
