import { parse } from 'csv-parse/sync';
import { describe, expect, test } from 'vitest';
import { origin } from '../support/origins.js';
import { workbookOf } from '../support/workbook.js';
import { newStore, STORES, yard } from '../support/yard.js';

const withTemplate = (template) => `&template=${encodeURIComponent(JSON.stringify(template))}`;
const CELL = 'a/b?c=d&e "f" {id} é';
const TABLE = `id;First name;delay\n7;"${CELL.replaceAll('"', '""')}";2s`;

test('a cell stays text wherever a template puts it, and a dry run masks secrets', async () => {
  const service = await yard({ defaults: { headers: { 'x-operator': 'hidden' } } });
  const dry = async (template, list = TABLE) => (await service.dryRun(list, withTemplate(template)))[0];
  const headers = { Authorization: 'Bearer s', 'X-Id': '{id}' };
  expect(
    await dry({
      url: 'https://a.test/{first name}?q={First name}',
      method: 'POST',
      headers,
      delayMs: '{delay}',
      body: { name: '{First name}', query: '{ a { b } } {{id}}', password: 's' },
    }),
  ).toEqual({
    index: 0,
    ref: '7',
    url: `https://a.test/${encodeURIComponent(CELL)}?q=${encodeURIComponent(CELL)}`,
    method: 'POST',
    delayMs: 2000,
    headers: { Authorization: '***', 'X-Id': '7', 'x-operator': '***', 'content-type': 'application/json' },
    body: { name: CELL, query: '{ a { b } } {id}', password: '***' },
  });
  expect(JSON.parse((await dry({ url: 'a.test', body: '{"name": "{First name}"}' })).body)).toEqual({
    name: CELL,
  });
  expect((await dry({ url: 'a.test', body: '{"n": 1, "token": "s\\"s"}' })).body).toBe(
    '{"n": 1, "token":"***"}',
  );
  const form = {
    url: 'a.test',
    headers: { 'Content-Type': 'application/x-www-form-urlencoded' },
    body: 'n={First name}',
  };
  expect(new URLSearchParams((await dry(form)).body).get('n')).toBe(CELL);
  expect((await dry({ url: '{link}' }, 'link\nhttps://a.test/x?y')).url).toBe('https://a.test/x?y');
  expect((await dry({ method: 'PUT', body: '{url}' }, 'https://a.test/x')).body).toBe('https://a.test/x');
  for (const id of ['..', ''])
    expect((await dry({ url: 'a.test/users/{id}' }, `id,x\n${id},1`)).error.code).toBe('invalid_url');
  expect(
    (await service.problem(`/v1/batches?${withTemplate({ url: 'a.test/{name}' })}`, { body: TABLE })).detail,
  ).toContain('"id", "First name", "delay"');
});

test('the fields of records are data, and large ids keep every digit', async () => {
  const service = await yard();
  const record =
    '{"name":"n","link":"a.test/1","method":"DELETE","id":12345678901234567890,"owner":{"age":3}}';
  expect(await service.dryRun(record, '&column=link&keepColumns')).toEqual([
    {
      index: 0,
      url: 'https://a.test/1',
      ref: '12345678901234567890',
      meta: { name: 'n', method: 'DELETE', id: '12345678901234567890', owner: { age: 3 } },
    },
  ]);
  expect(
    await service.dryRun(
      `{"template":{"url":"a.test/{id}","body":{"age":"{owner.age}"}},"jobs":[${record}]}`,
    ),
  ).toMatchObject([{ url: 'https://a.test/12345678901234567890', body: { age: 3 } }]);
  expect((await service.problem('/v1/batches?column=href', { body: record })).detail).toContain('"link"');
});

test("a .csv file's name counts as its type", async () => {
  const form = new FormData();
  form.append('file', new Blob(['https://a.test/1,cat\nhttps://a.test/2,dog']), 'pets.csv');
  expect((await (await yard()).dryRun(form)).map(({ url }) => url)).toEqual([
    'https://a.test/1',
    'https://a.test/2',
  ]);
});

describe.each(STORES)('on %s', (kind) => {
  test('kept columns lead the CSV in their order, through a retry too, and fields and limit choose the rest', async () => {
    const site = await origin(({ url }, response) =>
      response.writeHead(url === '/ok' ? 200 : 404, { 'x-a.b': 'v' }).end(),
    );
    const service = await yard({ store: await newStore(kind) });
    const sheet = workbookOf([
      ['=Name', 'url', '2030', 'Due'],
      ['=1+1', `${site.url}/ok`, 0.1 + 0.2, { date: 47_484 }],
      ['b', `${site.url}/no`, null, null],
    ]);
    const { id } = await service.submit(sheet, '?keepColumns=true');
    const csvOf = async (batch, query) =>
      parse(await (await service.call(`/v1/batches/${batch}/results?format=csv&order=input${query}`)).text());
    expect(await csvOf(id, '&fields=status,headers.X-A.B')).toEqual([
      ["'=Name", '2030', 'Due', 'status', 'headers.X-A.B'],
      ["'=1+1", '0.3', '2030-01-01', '200', 'v'],
      ['b', '', '', '404', 'v'],
    ]);
    expect(await service.results(id, '?order=input&limit=1&fields=ok,meta.Due,error.code')).toEqual([
      { ok: true, meta: { Due: '2030-01-01' } },
    ]);
    expect((await service.status(id)).statuses).toEqual({ 404: 1 });
    expect((await csvOf((await service.act(id, 'retry')).id, '')).map((row) => row.slice(0, 4))).toEqual([
      ["'=Name", '2030', 'Due', 'seq'],
      ['b', '', '', '1'],
    ]);
    expect((await service.problem(`/v1/batches/${id}/results?fields=stats`)).detail).toContain('status');
  });
});

test("large ids in a job's body are sent digit for digit, on later pages too", async () => {
  const bodies = [];
  const site = await origin((request, response, { body }) => {
    bodies.push(`${request.headers['content-type']} ${body}`);
    response.end(bodies.length === 1 ? '[1]' : '[]');
  });
  const next = '"next":{"field":"/page","step":1}';
  const [first] = await (await yard()).run(
    `{"url":"${site.url}","method":"POST",${next},"meta":9007199254740993,"body":{"id":9007199254740993,"page":1}}`,
  );
  expect([first.meta, ...bodies]).toEqual([
    '9007199254740993',
    'application/json {"id":9007199254740993,"page":1}',
    'application/json {"id":9007199254740993,"page":2}',
  ]);
});

test('an unknown field is named, whatever the other fields hold', async () => {
  const body = '{"meta":{"toString":1},"url":"a.test","bad":1}';
  expect((await (await yard()).problem('/v1/batches', { body })).detail).toContain('"bad"');
});

test("a body with a large id keeps the batch's content type, and so does a child's", async () => {
  const site = await origin((_, response) => response.end('[1]'));
  const body = '"method":"POST","body":[12345678901234567890]';
  const jobs = `[{"url":"${site.url}",${body},"children":[{"each":"$[0]","url":"/{value}",${body}}]}]`;
  await (await yard()).run(`{"defaults":{"headers":{"Content-Type":"text/x"}},"jobs":${jobs}}`);
  expect(site.requests.map(({ headers, body }) => `${headers['content-type']} ${body}`)).toEqual(
    Array(2).fill('text/x [12345678901234567890]'),
  );
});

test.each([
  ['name,website\nAcme,acme.test\nURL,short.test\nZed,zed.test', ['acme.test/', 'short.test/', 'zed.test/']],
  ['indicator,type\na.test,domain\nc.test/x,url', ['a.test/', 'c.test/x']],
])('a cell of data that says "url" is no header: %j', async (list, urls) => {
  expect((await (await yard()).dryRun(list)).map(({ url }) => url)).toEqual(
    urls.map((url) => `https://${url}`),
  );
});

test.each([
  ['[[1,"{m}"]]', '[[1,"say \\"hi\\""]]'],
  ['[{m}]', '[say "hi"]'],
  ['["{m}"]\n[]', '["say \\"hi\\""]\n[]'],
  ['[note] {m}', '[note] say "hi"'],
  ['[{"m": "{m}"}]', '[{"m": "say \\"hi\\""}]'],
])('a body of text/plain, %s, is only escaped if it is JSON', async (body, sent) => {
  const template = JSON.stringify({ url: 'http://a.test/', headers: { 'content-type': 'text/plain' }, body });
  const [job] = await (await yard()).dryRun([{ m: 'say "hi"' }], `&template=${encodeURIComponent(template)}`);
  expect(job.body).toBe(sent);
});

test("a kept column does not share its heading with a result's field", async () => {
  const [site, service] = [await origin(), await yard()];
  const { id } = await service.submit(`url,status,note\n${site.url},draft,a\n`, '?keepColumns=true');
  const csv = await (await service.call(`/v1/batches/${id}/results?format=csv&fields=status`)).text();
  expect(parse(csv)).toEqual([
    ['meta.status', 'note', 'status'],
    ['draft', 'a', '200'],
  ]);
});
