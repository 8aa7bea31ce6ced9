import { describe, expect, test } from 'vitest';
import { nextLink } from '../../src/batches/chains/link-header.js';
import { Finisher } from '../../src/batches/feeding/finisher.js';
import { findIn } from '../../src/batches/reading/findings.js';
import { settingsOf } from '../../src/job/job.js';
import { origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { until, yard } from '../support/yard.js';

/** Answers each path with its JSON, and any other with `{}`. */
const api = (pages, headers = {}) =>
  origin(({ url }, response) => {
    const page = pages[url] ?? {};
    response
      .writeHead(200, { 'content-type': 'application/json', ...headers[url] })
      .end(typeof page === 'string' ? page : JSON.stringify(page));
  });

const summary = (site, results) =>
  results.map(({ url, parent, error }) => [url.replace(site.url, ''), parent, error?.code].join(' ').trim());

test.each([
  ['<a>; rel="prev", <b,c>; title="x, rel=next"; REL="last next"', 'b,c'],
  ['<a>;rel=next', 'a'],
  ['<a>; rel="nextish", <b>; title="; rel=next"', undefined],
  ['</other>; rel=next; anchor="#comments", </mine>; anchor="/"; rel=next', '/mine'],
])('the next link in %s is %s', (header, target) => expect(nextLink(header, 'https://a.test/')).toBe(target));

test('pages are followed by Link, inherit the whole job, and end at a cycle', async () => {
  const link = (to) => ({ link: `<${to}>; rel="next"` });
  const site = await api({}, { '/1': link('/2'), '/2': link('3'), '/3': link('/1#top') });
  const results = await (await yard()).run([
    { url: `${site.url}/1`, next: 'link', ref: 'r', method: 'PUT', body: 'q' },
  ]);
  expect(summary(site, results)).toEqual(['/1', '/2 0', '/3 1']);
  expect([results[2].ref, site.requests[2].method, site.requests[2].body]).toEqual(['r', 'PUT', 'q']);
});

test('every rule sees every value, placeholders are encoded, and one alone is a URL', async () => {
  const items = [{ id: 'a/b c', owner: { name: 'é' }, href: '../x?y=1' }];
  const site = await api({
    '/v1/list': { items, tags: [7], more: '?page=2' },
    '/v1/list?page=2': { items: [], more: null },
  });
  const children = [
    { each: '$.items[*]', url: `${site.url}/items/{id}?by={owner.name}`, ref: '{id}' },
    { each: '$.items[*]', url: '{href}' },
    { each: '$.tags[*]', url: '/tags/{value}' },
  ];
  const results = await (await yard()).run([
    { url: `${site.url}/v1/list`, next: '$.more', children, response: 'none' },
  ]);
  expect(summary(site, results)).toEqual([
    '/v1/list',
    '/v1/list?page=2 0',
    '/items/a%2Fb%20c?by=%C3%A9 0',
    '/x?y=1 0',
    '/tags/7 0',
  ]);
  expect([results[2].ref, results.some((result) => 'body' in result)]).toEqual(['a/b c', false]);
});

test('headers follow only within the origin, even when the job is retried', async () => {
  const other = await origin((_request, response) => response.writeHead(404).end());
  const site = await api({ '/': { links: ['/home', other.url], next: other.url } });
  const service = await yard({ defaults: { headers: { 'x-server': 'secret' } } });
  const job = {
    url: site.url,
    method: 'POST',
    next: '$.next',
    children: [{ each: '$.links[*]', url: '{value}', headers: { 'x-own': 'yes' } }],
  };
  const { id } = await service.submit({
    jobs: [job],
    defaults: { headers: { authorization: 'secret', accept: 'a/b' } },
  });
  await service.results(id);
  await service.results((await service.act(id, 'retry')).id);
  expect(site.requests[1]).toMatchObject({
    method: 'GET',
    headers: { authorization: 'secret', 'x-server': 'secret', 'x-own': 'yes' },
  });
  expect(
    other.requests.map(({ headers }) => [headers.accept, JSON.stringify(headers).includes('secret')]),
  ).toEqual(Array(4).fill(['a/b', false]));
});

test('a fault in a body or a value is a chain error that names it, and the rest goes on', async () => {
  const site = await api({
    '/html': '<p>',
    '/list': '[{"id":1},{},{"id":".."},{"id":{}},{"id":12345678901234567890}]',
  });
  const children = [{ each: '$[*]', url: '/items/{id}' }];
  const results = await (await yard()).run({
    jobs: [`${site.url}/html`, `${site.url}/list`],
    defaults: { children },
  });
  expect(results.at(-1).url).toContain('/items/12345678901234567890');
  const reasons = [
    /not JSON/,
    undefined,
    undefined,
    /no "id"/,
    /shape of the URL/,
    /object or a list/,
    undefined,
  ];
  expect(results.map(({ error }) => error)).toEqual(
    reasons.map((reason) => reason && { code: 'chain', message: expect.stringMatching(reason) }),
  );
});

describe('limits', () => {
  const outcomeOf = (document) => ({
    response: {
      status: 200,
      headers: {},
      body: { encoding: 'base64', json: Buffer.from(btoa(JSON.stringify(document))) },
    },
  });
  const jobOf = (options, trail) => ({ target: 'https://a.test/', trail, settings: settingsOf(options) });
  const children = [{ each: '$[*]', url: '/{value}' }];

  const read = (job, document) => findIn({ job, index: 0, outcome: outcomeOf(document) });

  test('on pages', async () => {
    const pageAfter = async (pages) =>
      JSON.parse(
        (await read(jobOf({ next: '$[0]' }, 'x'.repeat(8 * (pages - 1))), ['/more'])).children[0].json,
      ).target;
    expect(await pageAfter(9999)).toBe('https://a.test/more');
    expect((await pageAfter(10_000)).error).toEqual({
      code: 'chain',
      message: expect.stringContaining('10000 pages'),
    });
  });

  test('on time, for a pattern that backtracks, which holds up no other batch', async () => {
    const [site, service] = [
      await origin(({ url }, response) => response.end(JSON.stringify([url.slice(1)]))),
      await yard(),
    ];
    const jobFor = (value) => ({
      url: `${site.url}/${value}`,
      children: [{ each: "$[?match(@, '(a+)+b')]", url: '/{value}' }],
    });
    const stuck = await service.submit([jobFor('a'.repeat(60)), jobFor('ab')]);
    await until('it is being read', () => site.requests.length > 1);
    expect([(await service.run([jobFor('aab')])).length, (await service.status(stuck.id)).state]).toEqual([
      2,
      'running',
    ]);
    expect(await service.results(stuck.id, '?order=input')).toMatchObject([
      { error: { code: 'chain', message: expect.stringContaining('simpler') } },
      { ok: true },
      { ok: true },
    ]);
  });

  test('on jobs', async () => {
    const errorAt = async (total) => {
      const outcome = outcomeOf([1, 2]);
      await new Finisher(undefined, { read: findIn }).finish(
        { job: jobOf({ children }), index: 0, batch: { total } },
        outcome,
      );
      return outcome.error?.message;
    };
    expect([await errorAt(9_999_998), await errorAt(9_999_999)]).toEqual([
      undefined,
      expect.stringContaining('10 million'),
    ]);
    const headers = { cookie: 'x'.repeat(2 ** 19) };
    expect((await read(jobOf({ children, headers }), range(300))).error.message).toContain('128 MiB');
    expect((await read(jobOf({ children }), range(100_001))).error.message).toContain('at most 100000');
  });
});

test.each([
  [{ next: 'items.next' }, 'next must be "link" or a JSONPath'],
  [{ children: [{ each: '$[?(process.exit())]', url: '{value}' }] }, 'children[0].each must be a JSONPath'],
  [{ children: [{ each: '$', url: 'https://a.test/{id' }] }, 'placeholders'],
  [{ children: [{ each: '$', url: 'ftp://a.test/{id}' }] }, 'http(s) URL'],
  [{ children: [{ each: '$' }] }, 'either "url" or "urls"'],
  [{ children: [{ each: '$', url: '{a}', pool: 'gpu' }] }, 'not "gpu"'],
  [range(17).reduce((inner) => ({ children: [{ each: '$', url: '{a}', ...inner }] }), {}), 'at most 16 deep'],
])('bad chain %# is a 400', async (options, detail) => {
  const problem = await (await yard()).problem('/v1/batches', { body: [{ url: 'a.test', ...options }] });
  expect(problem).toMatchObject({ status: 400, detail: expect.stringContaining(detail) });
});

test('a chain does not deadlock on a full queue and a pool of one slot', async () => {
  const site = await origin((_request, response) => response.end(JSON.stringify(range(25))));
  const service = await yard({
    pools: { default: { workers: 1, depth: 1 } },
    store: { maxQueuedJobs: 1 },
    memory: { queuedJobs: 240 },
  });
  const rule = { each: '$[*]', url: '/{value}' };
  const results = await service.run([{ url: site.url, children: [{ ...rule, children: [rule] }] }]);
  expect(results.filter(({ ok }) => ok)).toHaveLength(1 + 25 + 625);
});

test("a child's saveAs is a template, and a value cannot lead it outside", async () => {
  const site = await api({ '/': [{ name: 'cat' }, { name: '../dog' }] });
  const children = [{ each: '$[*]', url: '/image', response: 'file', saveAs: 'pets/{name}.png' }];
  const [, ...results] = await (await yard()).run([{ url: site.url, children }]);
  expect(results.map(({ file, error }) => file ?? error.code)).toEqual(['pets/cat.png', 'chain']);
});

test("a chain keeps a URL's password at home, and a body's type abroad", async () => {
  const away = await origin((_, response) => response.end('{}'));
  const home = await origin(({ url }, response) =>
    response.end(JSON.stringify({ next: url === '/1' ? `${home.url}/2` : away.url })),
  );
  const headers = { 'Content-Type': 'text/plain', 'x-token': 't' };
  await (await yard()).run([
    { url: `http://u:p@${home.host}/1`, method: 'POST', body: 'q', headers, next: '$.next' },
  ]);
  const seen = [...home.requests, ...away.requests].map(({ headers }) => [
    headers.authorization,
    headers['x-token'],
    headers['content-type'],
  ]);
  const atHome = [`Basic ${btoa('u:p')}`, 't', 'text/plain'];
  expect(seen).toEqual([atHome, atHome, [undefined, undefined, 'text/plain']]);
});

test("an empty value fits only a query, and a child keeps its parent's meta and a cap that it can have", async () => {
  const site = await origin(({ url }, response) => response.writeHead(url === '/' ? 200 : 404).end('[""]'));
  const service = await yard();
  const children = ['{value}', '/a/{value}', '/s?q={value}'].map((url) => ({
    each: '$[*]',
    url,
    response: 'auto',
  }));
  const { id } = await service.submit([
    { url: site.url, meta: 'm', response: 'file', maxBodyBytes: 2e9, children },
  ]);
  expect((await service.results(id, '?order=input')).map(({ error, meta }) => [error?.code, meta])).toEqual(
    [undefined, 'chain', 'chain', 'http_status'].map((code) => [code, 'm']),
  );
  expect(site.requests.map(({ url }) => url)).toEqual(['/', '/s?q=']);
  expect((await service.act(id, 'retry')).total).toBe(3);
});
