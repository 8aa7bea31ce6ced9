import { gzipSync } from 'node:zlib';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Child } from '../../scripts/lib/processes.js';
import { Readers } from '../../src/batches/reading/readers.js';
import { settingsOf } from '../../src/job/job.js';
import { origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { folder, newStore, STORES, until, yard } from '../support/yard.js';

const PAGE =
  '<title> Caf&eacute;\n &amp; more</title><link rel=canonical HREF="/c"><table><tr><td>1<td>2</table><a>none</a><a href=x>y</a>';

test('extract reads HTML, XML and JSON, for a caller, a file and a job that keeps no body', async () => {
  const bodies = {
    html: ['text/html', PAGE],
    large: ['text/html', PAGE + ' '.repeat(11 * 2 ** 20)],
    xml: ['application/rss+xml', '<rss><title>Feed</title></rss>'],
    json: ['application/json', '{"price":9007199254740993}'],
    png: ['image/png', PAGE],
  };
  const site = await origin(({ url }, response) =>
    response.setHeader('content-type', bodies[url.slice(1)][0]).end(bodies[url.slice(1)][1]),
  );
  const service = await yard();
  const extract = {
    title: 'title',
    canonical: 'link[rel=canonical]@href',
    cells: ['tbody > tr > td'],
    link: 'a@href',
    price: '$.price',
  };
  const nothing = { title: null, canonical: null, cells: [], link: null, price: null };
  const page = { title: 'Café & more', canonical: '/c', cells: ['1', '2'], link: 'x', price: null };
  const jobs = [
    ...Object.keys(bodies).map((name) => `${site.url}/${name}`),
    { url: `${site.url}/html`, response: 'file' },
  ];
  const results = await service.run({ jobs, defaults: { extract, response: 'none' } });
  expect(results.map(({ extracted }) => extracted)).toEqual([
    page,
    page,
    { ...nothing, title: 'Feed' },
    { ...nothing, price: '9007199254740993' },
    nothing,
    page,
  ]);
  expect(results.filter(({ ok, body }) => !ok || body !== undefined)).toEqual([]);
  expect(
    await service.get('/v1/fetch?extract=t=title&extract=c=td&timeoutMs=5s', {
      body: { url: `${site.url}/html`, meta: [1] },
    }),
  ).toMatchObject({ meta: [1], extracted: { t: page.title, c: '1' } });
  for (const job of [
    { extract: { a: 'a:nonsense' } },
    { extract: { a: '$[' } },
    { meta: 'x'.repeat(70_000) },
    { next: { step: 1 } },
  ])
    expect((await service.problem('/v1/batches', { body: [{ url: site.url, ...job }] })).status).toBe(400);
});

test('a path is not said to match nothing in JSON that was cut short', async () => {
  const site = await origin((_, response) =>
    response.end(JSON.stringify({ total: 7, rest: ' '.repeat(11 * 2 ** 20) })),
  );
  const job = { url: site.url, response: 'none', extract: { total: '$.total' } };
  expect(await (await yard()).run([job, { ...job, maxBodyBytes: 2e7 }])).toMatchObject([
    { error: { code: 'extract', message: expect.stringContaining('maxBodyBytes') } },
    { extracted: { total: 7 } },
  ]);
});

test.each([
  [
    { url: '/?q=a%20b+c', next: { value: '$.cursor', param: 'after' } },
    ['/?q=a%20b+c', '/?q=a%20b+c&after=a%26', '/?q=a%20b+c&after=b'],
  ],
  [
    { url: '/?page=1&x', next: { step: 1, param: 'page', while: '$.items[0]' } },
    ['/?page=1&x', '/?page=2&x', '/?page=3&x', '/?page=4&x'],
  ],
  [{ url: '/', next: { step: 50, param: 'offset', while: '$.more' } }, ['/', '/?offset=50']],
  [
    { url: '/', method: 'POST', body: { q: 1 }, next: { value: '$.cursor', field: '/v/after' } },
    ['/{"q":1}', '/{"q":1,"v":{"after":"a&"}}', '/{"q":1,"v":{"after":"b"}}'],
  ],
  [
    { url: '/', method: 'POST', body: '{"n":[5]}', next: { step: 5, field: '/n/0', while: '$.more' } },
    ['/{"n":[5]}', '/{"n":[10]}'],
  ],
])('pages follow %j', async (job, requests) => {
  const pages = [
    { cursor: 'a&', items: [0], more: true },
    { cursor: 'b', items: [1], more: false },
    { cursor: 'a&', items: [2] },
    { items: [] },
  ];
  const site = await origin((_, response) => response.end(JSON.stringify(pages[site.requests.length - 1])));
  const results = await (await yard()).run([{ ...job, url: site.url + job.url, meta: 'm' }]);
  expect([
    site.requests.map(({ url, body }) => url + body),
    results.every(({ ok, meta }) => ok && meta === 'm'),
  ]).toEqual([requests, true]);
});

describe.each(STORES)('on %s', (kind) => {
  test('a sitemap index is expanded to its pages, and each sitemap once', async () => {
    const site = await origin(({ url }, response) => {
      const xml = (root, entry, paths) =>
        `<?xml version="1.0"?><${root}>${paths.map((path) => `<${entry}><loc>${site.url}${path}</loc></${entry}>`).join('')}</${root}>`;
      const answers = {
        '/index.xml': xml('sitemapindex', 'sitemap', [
          '/index.xml',
          '/inner.xml',
          '/a.xml.gz',
          '/a.xml.gz',
          '/moved.xml',
          '/page',
        ]),
        '/inner.xml': xml('sitemapindex', 'sitemap', ['/index.xml', '/a.xml.gz', '/b.txt']),
        '/a.xml.gz': gzipSync(
          xml(
            'urlset',
            'url',
            range(100, (n) => `/a/${n}`),
          ),
        ),
        '/b.txt': `${site.url}/b/0\n`,
      };
      if (url === '/moved.xml') response.writeHead(301, { location: '/a.xml.gz' });
      else response.setHeader('content-type', 'text/xml');
      response.end(answers[url] ?? 'a page');
    });
    const service = await yard({ store: { ...(await newStore(kind)), files: folder() } });
    const results = await service.run(
      [`${site.url}/index.xml`, `${site.url}/index.xml`],
      '&expand=sitemap&method=HEAD',
    );
    const count = (test) => site.requests.filter(test).length;
    expect([
      count(({ method }) => method === 'HEAD'),
      count(({ url }) => url === '/inner.xml'),
      results.length,
    ]).toEqual([101, 1, 108]);
    expect(results.filter(({ ok }) => !ok)).toMatchObject([
      { url: `${site.url}/page`, error: { code: 'chain' } },
    ]);
    expect(
      await service.run(`<urlset><url><loc>${site.url}/page</loc></url></urlset>`, '&expand=sitemap'),
    ).toMatchObject([{ ok: true }]);
  });
});

test('a value that is nested too deep fails its own job, and no other gets its findings', async () => {
  const site = await origin(({ url }, response) =>
    response.end(`{"v":${'['.repeat(url.slice(1))}${url.slice(1)}${']'.repeat(url.slice(1))}}`),
  );
  const service = await yard();
  const jobs = [2500, 7000, 0, 1].map((depth) => ({ url: `${site.url}/${depth}`, extract: { v: '$.v' } }));
  expect((await service.run(jobs)).map(({ extracted, error }) => error?.code ?? extracted.v)).toEqual([
    'extract',
    'extract',
    0,
    [1],
  ]);
  expect((await service.fetch(jobs[0])).error.code).toBe('extract');
});

test("a page that is slow to search holds up no other host's, and a cancel ends it", async () => {
  const slow = await origin((_, response) =>
    response.setHeader('content-type', 'text/html').end('<div>'.repeat(400_000)),
  );
  const quick = await origin(async (_, response) => {
    await until('the slow pages have come', async () => (await service.get('/v1/stats')).bytes >= 6_000_000);
    response.setHeader('content-type', 'text/html').end('<title>a</title>');
  });
  const service = await yard();
  const { id } = await service.submit([slow.url, slow.url, slow.url, quick.url], '?extract=t=title');
  expect(await service.results(id, '?limit=1')).toMatchObject([{ index: 3, extracted: { t: 'a' } }]);
  expect(await service.act(id, 'cancel')).toMatchObject({ succeeded: 1, cancelled: 3 });
});

test('two batches whose hosts are all slow to search leave a thread for a third', async () => {
  const readers = new Readers();
  onTestFinished(() => readers.close());
  const ask = (owner, host, text) => {
    const job = { settings: settingsOf({ extract: { a: "$[?match(@, '(a+)+')]" } }) };
    const body = { json: Buffer.from(`[\\"${text}\\"]`), encoding: 'utf8' };
    return readers.read(
      { job, outcome: { url: `http://${host}/`, response: { headers: {}, bytes: 1, body } } },
      owner,
    );
  };
  const slow = range(6, (n) => ask(n % 2, `h${n}.test`, `${'a'.repeat(60)}b`));
  expect(await Promise.race([...slow, ask(2, 'a.test', 'aa')])).toEqual({ extracted: { a: 'aa' } });
});

test.skipIf(process.platform === 'win32')(
  'a body is searched once there are file descriptors again',
  async () => {
    const script = `
    import { closeSync, openSync } from 'node:fs';
    import { Readers } from './dist/batches/index.js';
    import { settingsOf } from './dist/job/index.js';
    const files = [];
    try { for (;;) files.push(openSync('/dev/null')); } catch {}
    process.once('worker', (worker) => worker.once('error', () => files.forEach((file) => closeSync(file))));
    const response = { status: 200, headers: {}, body: { json: Buffer.from('[7]'), encoding: 'utf8' } };
    const job = { target: 'http://a.test/', settings: settingsOf({ extract: { n: '$[0]' } }) };
    const readers = new Readers();
    const findings = await readers.read({ job, outcome: { url: job.target, response } }, 1);
    await readers.close();
    console.log(JSON.stringify(findings));`;
    const command = [process.execPath, '--input-type=module', '-e', script];
    const child = new Child(['sh', '-c', 'ulimit -n 512 && exec "$@"', 'sh', ...command]);
    onTestFinished(() => child.stop('SIGKILL'));
    expect([await child.exited, child.stdout]).toEqual([0, '{"extracted":{"n":7}}\n']);
  },
);
