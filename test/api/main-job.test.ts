// The main job, seen from the origin's side.
import { describe, expect, test } from 'vitest';
import { echoPath, hangingOrigin, origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { until, urlsOn, yard } from '../support/yard.js';

/** The janitor's, the deliveries' and the history's. */
const BACKGROUND_TIMERS = 3;

test('10,000 URLs over 20 hosts: each is fetched once, and each result is its own', async () => {
  const sites = await Promise.all(range(20, () => origin()));
  const urls = range(10_000, (n) => `${sites[n % 20].url}/${n}`);
  const service = await yard({ limits: { hosts: { default: { rate: 0 } } } });
  const results = await service.run(urls.join('\n'));
  expect(results.map(({ index, url, body }) => `${index} ${url} ${body}`)).toEqual(
    urls.map((url, n) => `${n} ${url} /${n}`),
  );
  expect(results.map(({ seq }) => seq).sort((a, b) => a - b)).toEqual(range(10_000, (n) => n + 1));
  expect(sites.flatMap(({ requests }) => requests.map(({ url }) => url)).sort()).toEqual(
    range(10_000, (n) => `/${n}`).sort(),
  );
  expect(await service.metric('jobs_completed_total{pool="default",outcome="ok"}')).toBe(10_000);
});

test('no worker exceeds its depth, and with one held busy, new jobs go to the others', async () => {
  const [held, site] = [await hangingOrigin(), await origin()];
  const service = await yard({ pools: { default: { workers: 3, depth: 1 } } });
  const holding = service.fetch(held.url);
  await until('it is held', () => held.requests.length);
  const workers = new Set((await service.run(urlsOn(site, 40))).map(({ worker }) => worker));
  expect(site.sockets.size).toBe(2);
  held.requests[0].response.end();
  expect([(await holding).worker, ...[...workers].sort()]).toEqual(['default/1', 'default/2', 'default/3']);
});

describe('a list sorted by host', () => {
  const oneASecond = (fast) => ({
    hosts: { default: { rate: 1 }, ...Object.fromEntries(fast.map(({ host }) => [host, { rate: 0 }])) },
  });

  test('50,000 jobs for a host at 1 a second do not delay 1,000 behind them', async () => {
    const [slow, ...fast] = await Promise.all(range(5, () => origin()));
    const service = await yard({ limits: oneASecond(fast) });
    const { id } = await service.submit(
      [...urlsOn(slow, 50_000), ...fast.flatMap((site) => urlsOn(site, 250))].join('\n'),
    );
    await until('the others are fetched', () => fast.every(({ requests }) => requests.length === 250));
    expect(slow.requests.length).toBeLessThan(15);
    expect(service.batches.jobsInMemory).toBeLessThan(1200);
    const [busiest] = (await service.get('/v1/hosts')).hosts;
    expect(busiest).toMatchObject({
      host: slow.host,
      queued: expect.toSatisfy((n) => n > 49_900),
      limit: { rate: 1 },
    });
    await until(
      'it says why',
      async () => (await service.get('/v1/hosts')).hosts[0].waitingFor === 'host_rate',
    );
    await service.act(id, 'cancel');
    expect(await service.untilStatus(id, (batch) => batch.finishedAt)).toMatchObject({
      state: 'cancelled',
      pending: 0,
      failed: 0,
    });
  });

  test('more slow hosts than memory holds do not keep a fast one out', async () => {
    const site = await origin();
    const limits = { hosts: { default: { rate: 0.001 }, 'z.localhost': { rate: 0 } } };
    const service = await yard({ limits, memory: { queuedJobs: 600 } });
    const hosts = [...range(40, (n) => `h${n}.localhost`), 'z.localhost'];
    await service.submit(hosts.flatMap((host) => urlsOn({ url: `http://${host}:${site.port}` }, 100)));
    await until('each host has had what it may', () => {
      expect(service.batches.jobsInMemory).toBeLessThanOrEqual(630);
      return site.requests.length === 140;
    });
  });
});

test('the loser of a race has its socket closed', async () => {
  const loser = await hangingOrigin();
  const winner = await origin((request, response) =>
    until('both run', () => loser.requests.length).then(() => echoPath(request, response)),
  );
  const result = await (await yard()).fetch({ urls: [`${loser.url}/a`, `${winner.url}/b`], ref: 'r' });
  expect(result).toMatchObject({
    ok: true,
    ref: 'r',
    url: `${winner.url}/b`,
    body: '/b',
    race: [{ outcome: 'aborted' }, { outcome: 'won' }],
  });
  await until('it closes', () => loser.sockets.size === 0);
});

test.each([0, 2])(
  'after successes, timeouts, lost races and hang-ups, all is back at zero (%i threads)',
  async (threads) => {
    const [site, hanging, holding] = [await origin(), await hangingOrigin(), await hangingOrigin()];
    const service = await yard({ threads, egress: { maxIdleSockets: 0 }, limits: { downAfterMs: 200 } });
    await until('the service is at rest', () => service.clock.pending === BACKGROUND_TIMERS);
    const mix = [
      site.url,
      { url: hanging.url, timeoutMs: 30, retries: 1 },
      { urls: [hanging.url, site.url] },
      { url: hanging.url, hedgeAfterMs: 5, deadlineMs: 40 },
    ];
    const jobs = range(80, (n) => mix[n % 4]);
    await Promise.all([service.run(jobs), ...jobs.map((job) => service.fetch(job))]);

    const hangUp = new AbortController();
    const callers = Promise.allSettled(
      range(10, () => service.fetch(holding.url, { signal: hangUp.signal })),
    );
    const { id } = await service.submit(range(10, () => holding.url));
    await until('all are held', () => holding.requests.length === 20);
    hangUp.abort();
    await Promise.all([callers, service.act(id, 'cancel')]);

    const state = async () => ({
      sockets:
        site.sockets.size +
        hanging.sockets.size +
        holding.sockets.size +
        (await service.metric('sockets_open')),
      timers: service.clock.pending - BACKGROUND_TIMERS,
      slots: (await service.get('/v1/pools')).pools[0].workers.reduce((sum, { load }) => sum + load, 0),
      jobs:
        (await service.metric('jobs_queued')) +
        (await service.metric('jobs_running')) +
        service.batches.jobsInMemory,
    });
    await expect.poll(state, { timeout: 10_000 }).toEqual({ sockets: 0, timers: 0, slots: 0, jobs: 0 });
    expect(await service.metric('jobs_completed_total{pool="default",outcome="cancelled"}')).toBe(20);
  },
);

test('callers beyond the bound get a 429', async () => {
  const site = await hangingOrigin();
  const service = await yard({ server: { maxCallers: 2 } });
  const waiting = range(2, () => service.fetch(site.url));
  await until('both wait', () => site.requests.length === 2);
  expect(await service.problem('/v1/fetch', { body: { url: site.url } })).toMatchObject({
    status: 429,
    code: 'too_many_callers',
    retryAfter: '1',
  });
  for (const { response } of site.requests) response.end();
  expect((await Promise.all(waiting)).map(({ ok }) => ok)).toEqual([true, true]);
  expect(await service.metric('rejected_total{reason="too_many_callers"}')).toBe(1);
});

test("a job's options beat the list's, which beat the query's, which beat the server's", async () => {
  const site = await origin();
  const service = await yard({
    defaults: { method: 'DELETE', headers: { A: 'server', B: 'server' } },
    pools: { other: {} },
  });
  const jobs = [site.url, { url: site.url, pool: 'default', headers: { b: 'job' } }];
  const results = await service.run(
    { jobs, defaults: { pool: 'other', headers: { a: 'list' } } },
    '&method=put&pool=default',
  );
  expect(results.map(({ worker }) => worker.split('/')[0])).toEqual(['other', 'default']);
  expect(site.requests.map(({ method, headers }) => [method, headers.a, headers.b].join()).sort()).toEqual([
    'PUT,list,job',
    'PUT,list,server',
  ]);
});

test('metrics name no URL, batch or host', async () => {
  const site = await origin();
  const service = await yard();
  const { id } = await service.submit([`${site.url}/private-path`, 'nope']);
  await service.results(id);
  await service.call('/private-path');
  const text = await (await service.call('/metrics')).text();
  expect(text).not.toMatch(new RegExp(`${id}|private-path|127\\.0`));
  for (const series of [
    'jobs_accepted_total 2',
    'jobs_completed_total{pool="default",outcome="invalid_url"} 1',
    'requests_total{pool="default",kind="first"} 1',
    'worker_load{pool="default",worker="default/1"} 0',
    'response_bytes_total 13',
    'fetch_duration_seconds_count 1',
    'queue_wait_seconds_bucket{le="+Inf"} 1',
    'http_request_duration_seconds_count{route="/v1/batches/:id/results",method="GET",status="200"} 1',
  ]) {
    expect(text).toContain(`\nfetchyard_${series}\n`);
  }
});
