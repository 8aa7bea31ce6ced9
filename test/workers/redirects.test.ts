import { expect, test } from 'vitest';
import { echoPath, origin, rawOrigin, rawResponse } from '../support/origins.js';
import { yard } from '../support/yard.js';

const redirecting = (status, location) =>
  origin((request, response) =>
    request.url === '/' ? response.writeHead(status, { location }).end('moved') : echoPath(request, response),
  );

test.each([
  ['UTF-8', Buffer.from('/café'), '/caf%C3%A9'],
  ['Latin-1', Buffer.from('/café', 'latin1'), '/caf%E9'],
])('a Location in raw %s is followed byte for byte', async (_, location, path) => {
  const answer = Buffer.concat([
    Buffer.from('HTTP/1.1 302 Found\r\nlocation: '),
    location,
    Buffer.from('\r\ncontent-length: 0\r\n\r\n'),
  ]);
  const site = await rawOrigin((socket, count) => socket.write(count === 1 ? answer : rawResponse(200, {})));
  expect(await (await yard()).fetch(site.url)).toMatchObject({
    ok: true,
    finalUrl: site.url + path,
    attempts: 1,
  });
});

test('a cookie set by a redirect comes back, for that job alone', async () => {
  const site = await origin(({ headers }, response) =>
    headers.cookie?.includes('seen=1')
      ? response.end()
      : response.writeHead(302, { location: '/', 'set-cookie': 'seen=1' }).end(),
  );
  const service = await yard();
  expect((await service.fetch({ url: site.url, headers: { Cookie: 'own=1; seen=0' } })).ok).toBe(true);
  expect((await service.fetch(site.url)).ok).toBe(true);
  expect(site.requests.map(({ headers }) => headers.cookie)).toEqual([
    'own=1; seen=0',
    'own=1; seen=1',
    undefined,
    'seen=1',
  ]);
});

test('only harmless headers follow to another origin, and all follow within one', async () => {
  const other = await origin();
  const [away, home] = [await redirecting(302, other.url), await redirecting(302, '/next')];
  const service = await yard();
  const harmless = { 'accept-language': 'de', 'user-agent': 'mine', range: 'bytes=0-' };
  const headers = { ...harmless, 'X-Api-Key': 'secret', Cookie: 'secret' };
  for (const { host } of [away, home]) await service.fetch({ url: `http://me:p%40ss@${host}/`, headers });
  expect(other.requests[0].headers).toEqual({
    ...harmless,
    host: other.host,
    connection: 'keep-alive',
    accept: '*/*',
    'accept-encoding': 'identity',
  });
  expect(home.requests[1].headers).toMatchObject({
    'x-api-key': 'secret',
    authorization: `Basic ${btoa('me:p@ss')}`,
  });
});

test.each(['https://', 'file:///etc/passwd'])(
  'a redirect to %s is invalid_url, and is not retried',
  async (location) => {
    const site = await redirecting(301, location);
    expect(await (await yard()).fetch(site.url)).toMatchObject({
      status: 301,
      error: { code: 'invalid_url' },
      attempts: 1,
    });
  },
);

test.each([
  [301, 'POST', 'GET'],
  [302, 'POST', 'GET'],
  [303, 'POST', 'GET'],
  [307, 'POST', 'POST'],
  [308, 'POST', 'POST'],
  [302, 'PUT', 'PUT'],
  [303, 'PUT', 'GET'],
])('%i after %s is %s', async (status, method, next) => {
  const site = await redirecting(status, '/next');
  await (await yard()).fetch({ url: site.url, method, body: { a: 1 } });
  const { method: sent, body, headers } = site.requests[1];
  expect([sent, body, headers['content-type']]).toEqual(
    next === 'GET' ? ['GET', '', undefined] : [next, '{"a":1}', 'application/json'],
  );
});

test('maxRedirects ends a loop, and 0 returns the 3xx itself', async () => {
  const site = await redirecting(302, '/');
  const service = await yard();
  expect((await service.fetch({ url: site.url, maxRedirects: 3 })).error.code).toBe('too_many_redirects');
  expect(site.requests).toHaveLength(4);
  expect(await service.fetch({ url: site.url, maxRedirects: 0 })).toMatchObject({
    ok: true,
    status: 302,
    body: 'moved',
  });
});

test('a redirect whose body never ends is followed all the same', async () => {
  const other = await origin();
  const site = await origin((_request, response) =>
    response.writeHead(302, { location: other.url }).write('…'),
  );
  expect((await (await yard()).fetch(site.url)).ok).toBe(true);
});

test('a hop passes the address guard', async () => {
  const inner = await origin();
  const site = await redirecting(302, inner.url);
  const result = await (await yard({ egress: { allowPrivate: false, allow: [site.host] } })).fetch(site.url);
  expect([result.error.code, site.requests.length, inner.requests.length]).toEqual(['blocked_address', 1, 0]);
});

test.each([
  ['an encoded path', 'localhost', '; Path=/a%20b'],
  ['a name with a final dot', 'site.localhost.', ''],
])('a cookie comes back for %s', async (_, name, attributes) => {
  const site = await origin(({ url, headers }, response) =>
    url === '/'
      ? response.writeHead(302, { location: '/a%20b/c', 'set-cookie': `s=1${attributes}` }).end()
      : response.end(headers.cookie),
  );
  expect((await (await yard()).fetch(`http://${name}:${site.port}/`)).body).toBe('s=1');
});

test("a redirect's credentials replace those of the first URL, and not the job's own header", async () => {
  const site = await origin(({ url, headers }, response) => {
    const location = { '/': `http://new:pw@${headers.host}/in`, '/far': `http://${headers.host}/` }[url];
    response.writeHead(location ? 302 : 200, location && { location }).end(headers.authorization);
  });
  const [service, url] = [await yard(), `http://old:pw@${site.host}/`];
  for (const path of ['', 'far'])
    expect((await service.fetch(url + path)).body).toBe(`Basic ${btoa('new:pw')}`);
  expect((await service.fetch({ url, headers: { authorization: 'own' } })).body).toBe('own');
});

test('a redirected POST says why retryOn did not send it again', async () => {
  const site = await origin(({ url }, response) =>
    response.writeHead(url === '/' ? 307 : 503, { location: '/in' }).end(),
  );
  const [service, job] = [await yard(), { method: 'POST', retryOn: [503], retries: 1, backoffMs: 1 }];
  const results = [
    await service.fetch({ ...job, url: site.url }),
    await service.fetch({ ...job, url: `${site.url}/in` }),
  ];
  expect(results.map(({ attempts, error }) => [attempts, error.message.includes('Use finalUrl')])).toEqual([
    [1, true],
    [2, false],
  ]);
});
