import { expect, test } from 'vitest';
import { parseRobots, ruleFor } from '../../src/balancer/runs/robots-rules.js';
import { closedPortUrl, origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { HANG, newGroup, rig, succeeded } from '../support/rig.js';
import { failuresOf, storedRig } from '../support/stored-rig.js';
import { newStore, STORES, until, yard } from '../support/yard.js';

const RULES = `\ufeffUser-agent: *
Disallow: /

user-agent: other
User-Agent: FETCHYARD
Disallow: /private  # and all below it
Allow: /private/open
Disallow: /*.pdf$
Disallow: /caf%C3%A9
Disallow: /%7Eme

User-agent: fetchyard
Disallow: /*?sort=
`;

const siteWith = (robots) =>
  origin((request, response) => (request.url === '/robots.txt' ? robots(response) : response.end('page')));
const outcomesOf = (results) => results.map(({ error }) => error?.code ?? 'ok');

test.each(STORES)('the rules for our token are read once and obeyed, on %s', async (kind) => {
  const [site, service] = [
    await siteWith((response) => response.end(RULES)),
    await yard({ store: await newStore(kind) }),
  ];
  const expected = {
    '/': 'ok',
    '/private/x': 'robots',
    '/%70rivate': 'robots',
    '/private/open/x': 'ok',
    '/a.pdf': 'robots',
    '/a.pdf?x': 'ok',
    '/café': 'robots',
    '/~me': 'robots',
    '/a?sort=1': 'robots',
  };
  const results = await service.run(
    Object.keys(expected).map((path) => site.url + path),
    '&robots=true',
  );
  expect(outcomesOf(results)).toEqual(Object.values(expected));
  expect(results[1]).toMatchObject({ attempts: 0, error: { message: expect.stringContaining('Line 6 ') } });
  expect(site.requests.map(({ url }) => url).sort()).toEqual([
    '/',
    '/a.pdf?x',
    '/private/open/x',
    '/robots.txt',
  ]);
  expect((await service.fetch({ url: `${site.url}/private` })).ok).toBe(true);
});

test('4xx allows all, 5xx allows nothing, redirects are followed, the start of a large file counts, and every hop is checked', async () => {
  const closed = await siteWith((response) => response.end('User-agent: *\nDisallow: /'));
  const answers = [
    (response) => response.writeHead(404).end(),
    (response) => response.writeHead(403).end(),
    (response) => response.writeHead(500).end(),
    (response) => response.writeHead(301, { location: `${closed.url}/robots.txt` }).end(),
    (response) => response.writeHead(301, { location: '/robots.txt' }).end(),
    (response) =>
      response.end(`${'#\n'.repeat(250_000)}User-agent: *\nDisallow: /\n${'#\n'.repeat(2_000_000)}`),
  ];
  const sites = await Promise.all(answers.map(siteWith));
  const mover = await origin(({ url }, response) =>
    response.writeHead(url === '/robots.txt' ? 404 : 302, { location: `${closed.url}/x` }).end(),
  );
  const results = await (await yard()).run(
    [...sites, mover, { url: await closedPortUrl() }].map(({ url }) => `${url}/x`),
    '&robots=true&retries=0',
  );
  expect(outcomesOf(results)).toEqual(['ok', 'ok', 'robots', 'robots', 'ok', 'robots', 'robots', 'connect']);
  expect(closed.requests.filter(({ url }) => url === '/x')).toEqual([]);
});

test.each([
  [10, 2000],
  [0.25, 4000],
])('Crawl-delay lowers a rate of %d, and never raises it', async (rate, gapMs) => {
  const site = rig({ limits: { hosts: { default: { rate } } } }, () => ({
    body: 'User-agent: *\nCrawl-delay: 2',
  }));
  const jobs = site.submitMany(4, (n) => ({ url: `http://a.test/${n}`, robots: true }), newGroup());
  await site.clock.advance(30_000);
  const [, ...sent] = site.sentTo('a.test');
  expect([jobs.every(succeeded), ...sent.slice(1).map((at, n) => Math.round(at - sent[n]))]).toEqual([
    true,
    gapMs,
    gapMs,
    gapMs,
  ]);
  site.expectAtRest();
});

test.each([
  ['/a$', '/a', true],
  ['/a$', '/aa', false],
  ['/a*a$', '/a', false],
  ['/a*b*c', '/a/c/b/c/d', true],
  ['*.gif', '/x.gif?y', true],
  ['/ツ', '/%e3%83%84', true],
  ['/a%2Fb', '/a/b', false],
  ['/a-%2A', '/a-*', true],
  ['/a-%24', '/a-$', true],
  ['/A', '/a', false],
  ['', '/a', false],
])('the pattern %s against %s: %s', (pattern, path, isMatch) => {
  expect(ruleFor(parseRobots(`User-agent: Fetchyard/1.0\rDisallow: ${pattern}`), path) !== undefined).toBe(
    isMatch,
  );
});

test('a short outage of robots.txt fails no job', async () => {
  const site = await storedRig({}, ({ path, at }) => ({
    status: path === '/robots.txt' && at < 6000 ? 503 : 200,
  }));
  const batch = await site.post(
    range(500, (n) => `http://a.test/${n}`),
    { defaults: { robots: true } },
  );
  await site.clock.advance(30_000);
  expect([batch.results.length, failuresOf(batch), site.requests.length < 515]).toEqual([500, [], true]);
});

test('the fetch of robots.txt ends with the last job that waits for it, and is made anew for the next', async () => {
  const site = rig({}, ({ at }) => (at === 0 ? HANG : { status: at < 2000 ? 404 : 200 }));
  const job = { url: 'http://a.test/', robots: true };
  const [first, second] = site.submitMany(2, () => job);
  await site.clock.advance(100);
  first.reply.cancel();
  expect(site.open.size).toBe(1);
  second.reply.cancel();
  await site.clock.advance(100);
  site.expectAtRest();
  const third = site.submit(job);
  await site.clock.advance(100);
  expect([third.response.status, site.requests.map(({ path }) => path)]).toEqual([
    404,
    ['/robots.txt', '/robots.txt', '/'],
  ]);
});

test.each([
  ['a name server that fails is waited for', 'unreachable', true],
  ['a name that does not exist is not', 'undialled', false],
])('for robots.txt too, %s', async (_, fault, isOk) => {
  const site = rig({}, ({ at }) =>
    at < 10_000 ? { failure: { code: 'dns', fault, message: 'No.' }, unsent: true } : {},
  );
  const job = site.submit({ url: 'http://a.test/', robots: true, retries: 10, backoffMs: 5000 });
  await site.clock.advance(60_000);
  expect([job.endedAt > 0, succeeded(job)]).toEqual([true, isOk]);
});

test('jobs that give up their seats while robots.txt is slow do not have it fetched again', async () => {
  const site = await storedRig(
    {},
    ({ path }) => (path === '/robots.txt' ? { after: 1500, status: 404 } : {}),
    { window: 1000 },
  );
  const batch = await site.post(
    range(1800, (n) => `http://h${n % 60}.test/${n}`),
    { defaults: { robots: true } },
  );
  await site.clock.advance(20_000);
  const asked = site.requests.filter(({ path }) => path === '/robots.txt');
  expect([batch.results.length, failuresOf(batch), asked.length]).toEqual([1800, [], 60]);
});

test('a shutdown ends the fetch of robots.txt', async () => {
  const [site, service] = [await siteWith(() => {}), await yard()];
  await service.submit([site.url], '?robots=true');
  await until('it is asked for', () => site.requests.length === 1);
  await service.stop(0);
  expect([service.balancer.tally.running, service.clock.pending]).toEqual([0, 0]);
});
