import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { parse } from 'csv-parse/sync';
import { expect, test } from 'vitest';
import { Child } from '../scripts/lib/processes.js';
import { runCommand } from './support/command.js';
import { origin } from './support/origins.js';
import { folder, linesOf, yard } from './support/yard.js';

/** Runs a recipe's commands against a local site, and returns a reader of the files that they wrote. */
async function cook(title, site, env = {}) {
  const [cwd, page] = [
    folder(),
    readFileSync('docs/recipes.md', 'utf8').replaceAll('https://example.com', site.url),
  ];
  const recipe = page.split(/^## /m).find((section) => section.startsWith(title));
  for (const [, name, text] of recipe.matchAll(/You have `(\S+)`.*?```csv\n(.*?)```/gs))
    writeFileSync(join(cwd, name), text);
  mkdirSync(join(cwd, 'bin'));
  symlinkSync(resolve('dist/cli/main.js'), join(cwd, 'bin/fetchyard'));
  const script = [...recipe.matchAll(/```sh\n(.*?)```/gs)].map(([, code]) => code).join('');
  const child = new Child(['sh', '-c', script], {
    cwd,
    env: { PATH: `${cwd}/bin:${process.env.PATH}`, FETCHYARD_ALLOW_PRIVATE: 'true', ...env },
  });
  await child.exited;
  expect(child.stderr).not.toContain('fetchyard:');
  return (name) =>
    name.endsWith('.csv')
      ? parse(readFileSync(join(cwd, name)), { bom: true })
      : linesOf(readFileSync(join(cwd, name), 'utf8'));
}

test('a spreadsheet of links', async () => {
  const statuses = { '/old': 301, '/new': 200, '/gone': 404 };
  const site = await origin(({ url }, response) =>
    response
      .writeHead(statuses[url], { location: '/new', 'content-type': 'text/html' })
      .end(`<title>=${url}</title>`),
  );
  expect((await cook('Check', site))('checked.csv')).toEqual([
    ['owner', 'url', 'status', 'errorCode', 'redirects', 'finalUrl', 'extracted.title'],
    [
      'Sales',
      `${site.url}/old`,
      '200',
      '',
      JSON.stringify([{ url: `${site.url}/old`, status: 301 }]),
      `${site.url}/new`,
      "'=/new",
    ],
    ['Support', `${site.url}/gone`, '404', 'http_status', '', '', "'=/gone"],
  ]);
});

test('a request for each row, and then for those that failed', async () => {
  const site = await origin((_, response) =>
    response
      .writeHead(
        site.requests.filter(({ url }) => url === '/people/2').length === 1 &&
          response.req.url === '/people/2'
          ? 500
          : 201,
      )
      .end(),
  );
  const read = await cook('Send', site, { FETCHYARD_SERVER: (await yard()).url, TOKEN: 't' });
  expect([read('sent.csv').length, read('resent.csv')[1]]).toEqual([
    3,
    ['2', 'Grace "Amazing" Hopper', '201'],
  ]);
  expect(
    site.requests.map(({ headers, body }) => `${headers.authorization} ${JSON.parse(body).name[0]}`).sort(),
  ).toEqual(['Bearer t A', 'Bearer t G', 'Bearer t G']);
});

test('every page of an API', async () => {
  const site = await origin(({ url }, response, { body }) => {
    const page = Number(/\d/.exec(url + body) ?? 1);
    response.end(
      JSON.stringify({ items: page <= 3 ? [page] : [], cursor: page < 3 ? `c${page + 1}` : null }),
    );
  });
  const read = await cook('Read', site);
  for (const name of ['cursor', 'number', 'body'])
    expect(read(`by-${name}.ndjson`).flatMap(({ body }) => JSON.parse(body).items)).toEqual([1, 2, 3]);
});

test('every page of a sitemap', async () => {
  const site = await origin(({ url }, response) =>
    response.end(
      {
        '/robots.txt': 'User-agent: *\nDisallow: /private',
        '/sitemap.xml': `<sitemapindex><sitemap><loc>${site.url}/a.xml</loc></sitemap></sitemapindex>`,
        '/a.xml': `<urlset><url><loc>${site.url}/open</loc></url><url><loc>${site.url}/private</loc></url></urlset>`,
      }[url],
    ),
  );
  const results = (await cook('Fetch', site))('pages.ndjson');
  expect([results.flatMap(({ error }) => error?.code ?? []), site.requests.map(({ url }) => url)]).toEqual([
    ['robots'],
    ['/robots.txt', '/sitemap.xml', '/a.xml', '/open'],
  ]);
  expect((await runCommand(['fetch', '--allow-private'], `${site.url}/sitemap.xml`)).stderr).toContain(
    '--expand sitemap',
  );
});
