import { gzipSync } from 'node:zlib';
import { parse } from 'csv-parse/sync';
import { describe, expect, test } from 'vitest';
import { echoPath, hangingOrigin, holdingOrigin, origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { linesOf, newStore, STORES, until, urlsOn, yard } from '../support/yard.js';

const oddOnesFail = (request, response) =>
  echoPath(request, Object.assign(response, { statusCode: Number(request.url.slice(1)) % 2 ? 404 : 200 }));
const column = (results, field) => results.map((result) => result[field]);

function formOf(...files) {
  const form = new FormData();
  for (const file of files) form.append('file', new Blob([file]), 'list.txt');
  return form;
}

describe.each(STORES)('on %s', (kind) => {
  const start = async (config = {}) =>
    yard({ ...config, store: { ...(await newStore(kind)), ...config.store } });

  test('a batch has a name and a priority, which can be changed and which a retry keeps', async () => {
    const [site, service] = [await origin(oddOnesFail), await start()];
    const name = "Žluť <b>'; -- 😀";
    const labelled = await service.submit({ name, priority: 'low', jobs: urlsOn(site, 2) }, '?priority=high');
    expect(labelled).toMatchObject({ name, priority: 'low' });
    expect(await service.submit([site.url], '?name=123&priority=high')).toMatchObject({
      name: '123',
      priority: 'high',
    });
    expect((await service.submit([site.url])).priority).toBe('normal');

    const path = `/v1/batches/${labelled.id}`;
    expect(await service.get(path, { method: 'PATCH', body: { priority: 'high' } })).toMatchObject({
      name,
      priority: 'high',
    });
    await service.results(labelled.id);
    expect(await service.act(labelled.id, 'retry')).toMatchObject({ name, priority: 'high' });
    expect((await service.get(path, { method: 'PATCH', body: { name: '' } })).name).toBeUndefined();
    for (const body of [
      { priority: 'urgent' },
      { name: 'x'.repeat(201) },
      { name: 'a\0b' },
      { state: 'done' },
      'x',
    ])
      expect((await service.problem(path, { method: 'PATCH', body })).code).toBe('invalid_input');
    expect((await service.problem('/v1/batches/none', { method: 'PATCH', body: {} })).status).toBe(404);
  });

  test('a batch is accepted, and any number of readers see every result', async () => {
    const [site, service] = [await origin(oddOnesFail), await start()];
    const response = await service.call('/v1/batches', { body: urlsOn(site, 900) });
    const batch = await response.json();
    expect([response.status, response.headers.get('location')]).toEqual([202, `/v1/batches/${batch.id}`]);
    expect(batch).toMatchObject({ state: 'running', total: 900, pending: 900 });
    const read = (query) => service.results(batch.id, query);
    const [all, again, ordered, failed] = await Promise.all(
      ['', '', '?order=input', '?only=failed'].map(read),
    );
    expect([column(all, 'seq'), column(ordered, 'index')]).toEqual([range(900, (n) => n + 1), range(900)]);
    expect([again, failed, await read('?after=897')]).toEqual([
      all,
      all.filter(({ ok }) => !ok),
      all.slice(897),
    ]);
    expect(await read(`?order=input&after=${ordered[500].seq}`)).toEqual(ordered.slice(501));
    expect(await service.status(batch.id)).toMatchObject({
      state: 'done',
      pending: 0,
      succeeded: 450,
      failed: 450,
      errors: { http_status: 450 },
    });
  });

  test('follow=false stops at what is there, and a follower gets heartbeats', async () => {
    const [held, site, service] = [
      await hangingOrigin(),
      await origin(),
      await start({ server: { heartbeatMs: 5 } }),
    ];
    const { id } = await service.submit([held.url, site.url]);
    await service.untilStatus(id, (batch) => batch.succeeded === 1);
    expect(column(await service.results(id, '?follow=false&order=input'), 'index')).toEqual([1]);
    let text = '';
    for await (const chunk of (await service.call(`/v1/batches/${id}/results?order=input`)).body) {
      if (text === '') (await until('it is held', () => held.requests[0])).response.end();
      text += Buffer.from(chunk);
    }
    expect([text[0], column(linesOf(text), 'index')]).toEqual(['\n', [0, 1]]);
  });

  test('hanging up on a stream does not cancel the batch', async () => {
    const [held, service] = [await hangingOrigin(), await start()];
    const response = await service.call('/v1/batches?stream=true', { body: held.url });
    await response.body.cancel();
    (await until('it is held', () => held.requests[0])).response.end();
    expect(column(await service.results(response.headers.get('location').split('/').at(-1)), 'ok')).toEqual([
      true,
    ]);
  });

  test('pause starts nothing more, and resume finishes the rest', async () => {
    const site = await holdingOrigin();
    const service = await start({ limits: { hosts: { default: { rate: 0, concurrency: 2 } } } });
    const { id } = await service.submit(urlsOn(site, 100));
    await until('two run', () => site.requests.length === 2);
    expect((await service.act(id, 'pause')).state).toBe('paused');
    site.isHolding = false;
    for (const { response } of site.requests) response.end();
    await service.untilStatus(id, (batch) => batch.succeeded === 2);
    await service.run([`${site.url}/other`]);
    expect([site.requests.length, service.batches.jobsInMemory]).toEqual([3, 0]);
    await service.act(id, 'resume');
    expect([(await service.results(id)).length, site.requests.length]).toEqual([100, 101]);
    expect((await service.problem(`/v1/batches/${id}/pause`, { method: 'POST' })).code).toBe('conflict');
  });

  test('cancel aborts what runs and gives every job a result', async () => {
    const [site, service] = [
      await hangingOrigin(),
      await start({ limits: { hosts: { default: { rate: 0 } } } }),
    ];
    const { id } = await service.submit(urlsOn(site, 3000));
    await until('some run', () => site.requests.length === 8);
    expect((await service.act(id, 'cancel')).state).toBe('cancelled');
    const results = await service.results(id, '?order=input');
    expect(results.map(({ index, error }) => `${index} ${error.code}`)).toEqual(
      range(3000, (n) => `${n} cancelled`),
    );
    await until('the sockets close', () => site.sockets.size === 0);
    expect(site.requests).toHaveLength(8);
    expect((await service.problem(`/v1/batches/${id}/retry`, { method: 'POST' })).detail).toContain(
      'only=failed,cancelled',
    );
    expect((await service.act(id, 'retry?only=cancelled')).total).toBe(3000);
  });

  test('retry makes a new batch of the failures, with their options', async () => {
    const [site, service] = [await origin(oddOnesFail), await start()];
    const { id } = await service.submit(
      urlsOn(site, 4).map((url, n) => ({ url, ref: `r${n}` })),
      '?method=PUT',
    );
    await service.results(id);
    const retried = await service.results((await service.act(id, 'retry')).id, '?order=input');
    expect([column(retried, 'ref'), column(retried, 'index'), site.requests.at(-1).method]).toEqual([
      ['r1', 'r3'],
      [0, 1],
      'PUT',
    ]);
  });

  test('delete cancels, removes, and cuts its readers short', async () => {
    const [site, service] = [await hangingOrigin(), await start()];
    const { id } = await service.submit([site.url]);
    const reading = (await service.call(`/v1/batches/${id}/results`)).text().catch(() => 'cut');
    await until('it runs', () => site.requests.length);
    expect((await service.call(`/v1/batches/${id}`, { method: 'DELETE' })).status).toBe(204);
    expect([await reading, (await service.problem(`/v1/batches/${id}`)).status]).toEqual(['cut', 404]);
    await until('the socket closes', () => site.sockets.size === 0);
  });

  test('a deadline ends jobs that are still on disk', async () => {
    const [site, service] = [
      await origin(),
      await start({ limits: { hosts: { default: { rate: 0.001 } } } }),
    ];
    const results = await service.run(urlsOn(site, 5000), '&deadlineMs=500');
    expect(results.filter(({ error }) => error?.code === 'deadline').length).toBeGreaterThanOrEqual(4999);
  });

  test('an idempotency key returns the first batch, and refuses other jobs', async () => {
    const service = await start();
    const headers = { 'idempotency-key': 'k' };
    const list = 'ftp://a.test/\n'.repeat(30_000);
    const [first, ...repeats] = await Promise.all(range(3, () => service.submit(formOf(list), '', headers)));
    expect(column(repeats, 'id')).toEqual([first.id, first.id]);
    for (const [query, body] of [
      ['', 'ftp://b.test/'],
      ['?retries=0', list],
    ]) {
      expect(await service.problem(`/v1/batches${query}`, { body, headers })).toMatchObject({
        status: 409,
        code: 'idempotency_conflict',
      });
    }
    expect((await service.get('/v1/batches')).batches).toHaveLength(1);
  });

  test('batches are listed newest first, in pages', async () => {
    const service = await start();
    const ids = [];
    for (const _ of range(5)) ids.unshift((await service.submit(['nope'])).id);
    const first = await service.get('/v1/batches?limit=3');
    const second = await service.get(`/v1/batches?limit=3&cursor=${first.next}`);
    expect([column([...first.batches, ...second.batches], 'id'), second.next]).toEqual([ids, undefined]);
  });

  test('a full queue is a 429, and a refused upload leaves its room free', async () => {
    const [site, service] = [await hangingOrigin(), await start({ store: { maxQueuedJobs: 40_000 } })];
    const refusal = await service.problem('/v1/batches', { body: urlsOn(site, 60_000).join('\n') });
    expect(refusal).toMatchObject({ status: 429, code: 'queue_full', retryAfter: '10' });
    const late = await service.problem('/v1/batches', {
      body: `${`{"url":"${site.url}"}\n`.repeat(30_000)}{"uri":1}`,
    });
    expect([late.status, late.detail]).toEqual([400, expect.stringContaining('Line 30001')]);
    expect([(await service.get('/v1/batches')).batches, site.requests]).toEqual([[], []]);
    await until(
      'there is room for all',
      async () => (await service.call('/v1/batches', { body: urlsOn(site, 40_000).join('\n') })).ok,
    );
  });

  test('finished batches go when their retention ends', async () => {
    const [site, service] = [await hangingOrigin(), await start({ store: { retentionHours: 1e-5 } })];
    const [running] = [await service.submit([site.url]), await service.submit(['nope'])];
    await expect
      .poll(async () => column((await service.get('/v1/batches')).batches, 'id'), { timeout: 10_000 })
      .toEqual([running.id]);
  });
});

test('server-sent events resume from Last-Event-ID, and say when to stop', async () => {
  const service = await yard();
  const { id } = await service.submit(['a', 'b', 'c']);
  const events = (last) =>
    service.call(`/v1/batches/${id}/results`, {
      headers: { accept: 'text/event-stream', 'last-event-id': last },
    });
  const third = JSON.stringify((await service.results(id))[2]);
  expect(await (await events('2')).text()).toBe(`id: 3\ndata: ${third}\n\nevent: end\ndata: {}\n\n`);
  expect((await events('3')).status).toBe(204);
  const filtered = await service.call(`/v1/batches/${id}/results?only=succeeded`, {
    headers: { accept: 'text/event-stream' },
  });
  expect(await filtered.text()).toBe('id: 3\nevent: end\ndata: {}\n\n');
});

test('CSV opens in a spreadsheet, and no cell is a formula', async () => {
  const bodies = ['é, "quoted"\nlines', 'x'.repeat(40_000), '=1+1', ' @SUM(A1)', '\t-2'];
  const site = await origin(({ url }, response) =>
    response.setHeader('content-type', 'text/plain').end(bodies[url.slice(1)]),
  );
  const service = await yard();
  const { id } = await service.submit([...urlsOn(site, 5), { url: '+cmd', ref: '=HYPERLINK("x")' }]);
  const bytes = Buffer.from(
    await (await service.call(`/v1/batches/${id}/results?format=csv&order=input`)).arrayBuffer(),
  );
  const rows = parse(bytes, { bom: true, columns: true, record_delimiter: '\r\n' });
  expect(bytes.toString('hex', 0, 3)).toBe('efbbbf');
  expect(column(rows, 'body')).toEqual([bodies[0], 'x'.repeat(32_000), "'=1+1", "' @SUM(A1)", "'\t-2", '']);
  expect(rows[1].bodyTruncated).toBe('true');
  expect(rows[5]).toMatchObject({
    url: "'+cmd",
    ref: `'=HYPERLINK("x")`,
    ok: 'false',
    errorCode: 'invalid_url',
  });
});

test('a dry run shows the jobs as understood, and stores nothing', async () => {
  const service = await yard();
  expect(
    await service.dryRun([
      { url: 'A.test/é', ref: 'r' },
      { urls: ['a.test', 'https://me:pw@b.test'] },
      'nope',
    ]),
  ).toEqual([
    { index: 0, url: 'https://a.test/%C3%A9', ref: 'r' },
    { index: 1, urls: ['https://a.test/', 'https://me:***@b.test/'] },
    { index: 2, url: 'nope', error: { code: 'invalid_url', message: expect.any(String) } },
  ]);
  const long = range(80_000, (n) => `https://a.test/${n}`);
  expect(column(await service.dryRun(formOf(gzipSync(long.join('\n')))), 'url')).toEqual(long);
  expect(
    (await service.problem('/v1/batches?dryRun=true', { body: `${long.join('\n')}\n{broken` })).status,
  ).toBe(400);
  expect((await service.get('/v1/batches')).batches).toEqual([]);
});

test.each([
  ['/v1/fetch', { url: 'a.test', timeout: 5 }, 400, 'unknown field "timeout"'],
  ['/v1/fetch', { url: 'a.test', urls: ['b.test'] }, 400, 'either "url" or "urls"'],
  ['/v1/fetch', { urls: range(17, () => 'a.test') }, 400, '1 to 16'],
  ['/v1/fetch', { urls: ['a.test', 'b.test'], method: 'POST' }, 400, '"idempotent": true'],
  ['/v1/fetch', { url: 'a.test', pool: 'gpu' }, 400, 'one of default, not "gpu"'],
  ['/v1/fetch', { url: 'a.test', next: 'link' }, 400, 'next only works in a batch'],
  [
    '/v1/fetch',
    { url: 'a.test', children: [{ each: '$.a', url: '{value}' }] },
    400,
    'children only works in a batch',
  ],
  ['/v1/fetch', { url: 'a.test', expand: 'sitemap' }, 400, 'expand only works in a batch'],
  ['/v1/fetch', { url: 'a.test', maxBodyBytes: 2e8 }, 400, 'at most 104857600, not 200000000'],
  ['/v1/fetch', '{"url":', 400, 'Broken JSON'],
  ['/v1/fetch', ['a.test'], 400, '/v1/batches'],
  ['/v1/fetch', { url: 'a.test', body: 'x'.repeat(2 ** 20) }, 413, '1 MiB'],
  [
    '/v1/batches?timeoutMs=soon',
    'a.test',
    400,
    'timeoutMs must be a whole number from 1 to 86400000, not "soon"',
  ],
  ['/v1/batches?timeout=5', 'a.test', 400, 'unknown field "timeout"'],
  ['/v1/batches?pool=gpu', 'a.test', 400, 'not "gpu"'],
  ['/v1/batches?callbackUrl=ftp://a', 'a.test', 400, 'callbackUrl must be an http or https URL'],
  ['/v1/batches', formOf('a.test', 'b.test'), 400, 'one list'],
  ['/v1/batches/%zz', undefined, 400, 'percent'],
  ['/v1/batches/nope/results', undefined, 404, 'no batch "nope"'],
  ['/v1/fetch', undefined, 405, 'takes POST'],
  ['/v2', undefined, 404, '/openapi.json'],
])('%s with bad input %# is a clear problem', async (path, body, status, detail) => {
  expect(await (await yard()).problem(path, { body })).toMatchObject({
    status,
    detail: expect.stringContaining(detail),
  });
});

test('a pool is resized by PATCH', async () => {
  const service = await yard();
  const resize = (name, workers) => service.call(`/v1/pools/${name}`, { method: 'PATCH', body: { workers } });
  expect([
    (await resize('default', 6)).status,
    (await resize('default', 0)).status,
    (await resize('nope', 1)).status,
  ]).toEqual([200, 400, 404]);
  expect((await service.get('/v1/pools')).pools[0].workers).toHaveLength(6);
});

test('a streamed submission takes order, only and format', async () => {
  const [site, service] = [await origin(), await yard()];
  const body = [site.url, 'nope', 'nor this'];
  const csv = await (
    await service.call('/v1/batches?stream=true&order=input&only=failed&format=csv', { body })
  ).text();
  expect(csv.split('\r\n').map((row) => row.split(',')[4])).toEqual([
    'url',
    '"nope"',
    '"nor this"',
    undefined,
  ]);
  expect((await service.problem('/v1/batches?format=csv', { body })).detail).toContain('stream=true');
});

test('/v1/fetch reads Fetchyard-Query without a query in its URL', async () => {
  const site = await origin();
  await (await yard()).fetch(site.url, { headers: { 'fetchyard-query': 'headers=x-secret=1' } });
  expect(site.requests[0].headers['x-secret']).toBe('1');
});

test('a query may repeat a list, leave a filter empty, and choose the fields of a stream', async () => {
  const service = await yard();
  expect(await service.run(['nope'], '&fields=url&fields=ok')).toMatchObject([{ url: 'nope', ok: false }]);
  expect(await service.run(['nope'], '&only=failed&only=cancelled')).toHaveLength(1);
  await service.submit(['http://a.test/'], '?delayMs=1h&name=later');
  const listed = async (query) => (await service.get(`/v1/batches?${query}`)).batches.length;
  expect([
    await listed('state=&name='),
    await listed('state=done&state=running'),
    await listed('state=done'),
  ]).toEqual([3, 3, 2]);
});
