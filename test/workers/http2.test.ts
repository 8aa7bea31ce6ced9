import { constants, createSecureServer } from 'node:http2';
import { createServer } from 'node:tls';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { listen } from '../../scripts/lib/listen.js';
import { proxy, trustedCertificate } from '../support/origins.js';
import { range } from '../support/range.js';
import { until, urlsOn, yard } from '../support/yard.js';

const echo = (stream, headers) => {
  stream.respond({ ':status': 200, 'content-type': 'text/plain' });
  stream.end(headers[':path']);
};

async function http2Origin(handler = echo, options = {}) {
  const server = createSecureServer({ ...(await trustedCertificate()), ...options });
  const site = { sessions: [], requests: [], open: new Set(), peak: 0, server };
  server.on('session', (session) => site.sessions.push(session.on('error', () => {})));
  server.on('stream', (stream, headers) => {
    site.requests.push(headers);
    site.peak = Math.max(site.peak, site.open.add(stream).size);
    stream.on('error', () => {}).on('close', () => site.open.delete(stream));
    handler(stream, headers, site.requests.length);
  });
  const { host, close } = await listen(server);
  onTestFinished(close);
  return Object.assign(site, { host, url: `https://${host}` });
}

test.each([0, 1])(
  'an origin that speaks only HTTP/2 serves a batch on one connection, with %i threads',
  async (threads) => {
    const site = await http2Origin();
    const service = await yard({ threads, limits: { hosts: { default: { rate: 0, concurrency: 5 } } } });
    expect((await service.run(urlsOn(site, 200))).map(({ body }) => body)).toEqual(
      range(200, (n) => `/${n}`),
    );
    expect([site.sessions.length, site.peak <= 5]).toEqual([1, true]);
  },
);

test('bodies, headers, interim responses and redirects work as over HTTP/1.1', async () => {
  const site = await http2Origin(async (stream, headers) => {
    if (headers[':path'] === '/moved') return stream.respond({ ':status': 307, location: '/' });
    const body = Buffer.concat(await stream.toArray());
    stream.additionalHeaders({ ':status': 103 });
    stream.respond({
      ':status': 201,
      'set-cookie': ['a=1', 'b=2'],
      'content-encoding': 'gzip',
      'x-word': '\xc3\xa9',
    });
    stream.end(gzipSync(`${headers['x-token']} ${headers['content-length']} ${body}`));
  });
  const job = { url: `${site.url}/moved`, method: 'POST', body: 'é', headers: { 'X-Token': 't' } };
  expect(await (await yard()).fetch(job)).toMatchObject({
    status: 201,
    body: 't 2 é',
    headers: { 'set-cookie': ['a=1', 'b=2'], 'x-word': 'é' },
  });
});

test('it can be turned off, and goes through a proxy', async () => {
  const [site, via] = [await http2Origin(), await proxy()];
  expect((await (await yard({ egress: { http2: false } })).fetch(site.url)).ok).toBe(false);
  expect((await (await yard({ egress: { proxy: via.url } })).fetch(site.url)).ok).toBe(true);
  expect(via.seen).toEqual([`CONNECT ${site.host}`]);
});

test("a timeout or a lost race resets its own stream, and not its neighbour's", async () => {
  const held = [];
  const site = await http2Origin((stream, headers) =>
    headers[':path'] === '/quick' ? echo(stream, headers) : held.push([stream, headers]),
  );
  const service = await yard();
  const neighbour = service.fetch(`${site.url}/neighbour`);
  await until('it is held', () => held.length);
  expect((await service.fetch({ urls: [`${site.url}/loser`, `${site.url}/quick`] })).body).toBe('/quick');
  expect((await service.fetch({ url: `${site.url}/late`, timeoutMs: 100, retries: 0 })).error.code).toBe(
    'timeout',
  );
  await until('both are reset', () => site.open.size === 1);
  echo(...held[0]);
  expect(await neighbour).toMatchObject({ body: '/neighbour', attempts: 1 });
});

test.each([
  [
    'refuses every third stream',
    (stream, headers, count) =>
      count % 3 ? echo(stream, headers) : stream.close(constants.NGHTTP2_REFUSED_STREAM),
  ],
  ['allows four streams at a time', echo, { settings: { maxConcurrentStreams: 4 } }],
  [
    'says GOAWAY after five',
    (stream, headers) => {
      if (stream.id > 9) return;
      echo(stream, headers);
      if (stream.id === 9) stream.session.goaway(0, 9);
    },
  ],
])('no POST is lost or acted on twice by a server that %s', async (_, handler, options) => {
  const answered = [];
  const site = await http2Origin((stream, headers, count) => {
    handler(stream, headers, count);
    if (stream.headersSent) answered.push(headers[':path']);
  }, options);
  const results = await (await yard()).run(urlsOn(site, 90), '&method=POST&retries=0');
  expect(results.map(({ body, error }) => error ?? body)).toEqual(range(90, (n) => `/${n}`));
  expect(answered.length).toBe(90);
});

test.each([
  ['resets the stream', (stream) => stream.close(constants.NGHTTP2_INTERNAL_ERROR)],
  ['drops the session', (stream) => stream.session.destroy()],
  [
    'cuts the body short',
    (stream) => stream.respond({ ':status': 200 }) || stream.write('part', () => stream.session.destroy()),
  ],
  [
    'resets the body',
    (stream) =>
      stream.respond({ ':status': 200 }) || stream.write('part', () => stream.destroy(new Error('x'))),
  ],
])('a POST to a server that %s fails, and is not sent again', async (_, handler) => {
  const site = await http2Origin(handler);
  const result = await (await yard()).fetch({ url: site.url, method: 'POST' });
  expect([result.error?.code, site.requests.length]).toEqual(['reset', 1]);
});

test('a server that turns every request away still ends the job', async () => {
  const site = await http2Origin((stream) => stream.close(constants.NGHTTP2_REFUSED_STREAM));
  expect((await (await yard()).fetch({ url: site.url, retries: 0 })).error.message).toContain(
    'REFUSED_STREAM',
  );
});

test('a server that asks for HTTP/1.1 gets it', async () => {
  const site = await http2Origin((stream) => stream.close(constants.NGHTTP2_HTTP_1_1_REQUIRED), {
    allowHTTP1: true,
  });
  site.server.on('request', ({ httpVersion }, response) => httpVersion === '1.1' && response.end('old'));
  expect((await (await yard()).fetch({ url: site.url, method: 'POST' })).body).toBe('old');
});

test('a body that waits for memory holds back its own stream alone, and the size cap holds', async () => {
  const megabyte = Buffer.alloc(2 ** 20, 'a');
  let written = 0;
  const site = await http2Origin(async (stream, headers) => {
    if (headers[':path'] !== '/large') return echo(stream, headers);
    stream.respond({ ':status': 200 });
    for (let n = 0; n < 9; n++)
      written += await new Promise((resolve) => stream.write(megabyte, () => resolve(1)));
    stream.end();
  });
  const service = await yard();
  service.transports[0].holdLargeBodies(true);
  const large = service.fetch(`${site.url}/large`);
  await until('it has begun', () => written);
  for (let n = 0; n < 30; n++) expect((await service.fetch(`${site.url}/small`)).ok).toBe(true);
  expect(written).toBeLessThan(4);
  service.transports[0].holdLargeBodies(false);
  expect((await large).bytes).toBe(9 * 2 ** 20);
  expect((await service.fetch({ url: `${site.url}/large`, maxBodyBytes: 2e6 })).error.code).toBe(
    'body_too_large',
  );
});

test('a header that only HTTP/1.1 allows is left out, on a new connection and on an open one', async () => {
  const [site, service] = [await http2Origin(), await yard()];
  const job = { url: site.url, headers: { 'HTTP2-Settings': 'AA' } };
  expect([(await service.fetch(job)).ok, (await service.fetch(job)).ok]).toEqual([true, true]);
});

test('a body that a reset without an error cuts short fails, and an answer to HEAD does not', async () => {
  const frame = (type, flags, stream, payload) =>
    Buffer.from([0, 0, payload.length, type, flags, 0, 0, 0, stream, ...Buffer.from(payload, 'latin1')]);
  const [DATA, HEADERS, RST_STREAM, SETTINGS, END_HEADERS] = [0, 1, 3, 4, 4];
  const server = createServer({ ...(await trustedCertificate()), ALPNProtocols: ['h2'] }, (socket) => {
    socket.on('error', () => {}).write(frame(SETTINGS, 0, 0, ''));
    let received = '';
    socket.on('data', function answer(bytes) {
      received += bytes.toString('hex');
      if (!received.includes('010500000001')) return;
      socket.off('data', answer);
      // 200, with a Content-Length of 1000.
      socket.write(frame(HEADERS, END_HEADERS, 1, '\x88\x0f\x0d\x041000'));
      socket.write(Buffer.concat([frame(DATA, 0, 1, 'ten bytes.'), frame(RST_STREAM, 0, 1, '\0\0\0\0')]));
    });
  });
  const { host, close } = await listen(server);
  onTestFinished(close);
  for (const response of ['auto', 'file'])
    expect(await (await yard()).run([`https://${host}`], `&retries=0&response=${response}`)).toMatchObject([
      { error: { code: 'reset' } },
    ]);
  const site = await http2Origin((stream) => stream.respond({ ':status': 200, 'content-length': 1000 }));
  expect((await (await yard()).fetch({ url: site.url, method: 'HEAD' })).ok).toBe(true);
});

test('no body is lost when answers arrive while more requests are being written', async () => {
  const site = await http2Origin((stream, headers, count) =>
    count % 7 ? echo(stream, headers) : stream.close(constants.NGHTTP2_REFUSED_STREAM),
  );
  const results = await (await yard()).run(urlsOn(site, 1000), '&method=POST');
  expect(results.filter(({ index, body }) => body !== `/${index}`)).toEqual([]);
});

test("a whole body is ok though Node's server ends it with a reset, having run out of window", async () => {
  const site = await http2Origin((stream) => {
    stream.respond({ ':status': 200 });
    stream.write(Buffer.alloc(2 ** 20, 'a'), () => stream.close(constants.NGHTTP2_NO_ERROR));
  });
  expect(await (await yard()).fetch({ url: site.url, retries: 0 })).toMatchObject({
    ok: true,
    bytes: 2 ** 20,
  });
});

test('a whole body that waits for memory outlasts its connection', async () => {
  const site = await http2Origin((stream) => {
    stream.respond({ ':status': 200 });
    stream.end(Buffer.alloc(900_000, 'a'));
    stream.on('close', () => site.sessions[0].close());
  });
  const service = await yard();
  service.transports[0].holdLargeBodies(true);
  const fetching = service.fetch({ url: site.url, method: 'POST' });
  await until(
    'it has closed',
    () => site.sessions[0]?.destroyed && service.transports[0].openSockets() === 0,
  );
  service.transports[0].holdLargeBodies(false);
  expect(await fetching).toMatchObject({ ok: true, bytes: 900_000 });
});

test('a body without a length fails if its connection is reset after a GOAWAY', async () => {
  const sockets = [];
  const site = await http2Origin((stream) => {
    stream.respond({ ':status': 200 });
    stream.write('part', () => {
      stream.session.goaway();
      stream.session.ping(() => sockets[0].resetAndDestroy());
    });
  });
  site.server.on('connection', (socket) => sockets.push(socket));
  expect((await (await yard()).fetch({ url: site.url, retries: 0 })).error?.code).toBe('reset');
});

test('an upload that is answered and never read is given up', async () => {
  const site = await http2Origin((stream) => stream.pause().respond({ ':status': 401 }, { endStream: true }));
  const result = await (await yard()).fetch({ url: site.url, method: 'POST', body: 'a'.repeat(500_000) });
  expect(result.status).toBe(401);
  const [stream] = site.open;
  await until('it is reset', () => stream.rstCode === constants.NGHTTP2_CANCEL);
});

test('one broken response does not fail the other jobs of a server that has only HTTP/2', async () => {
  const site = await http2Origin((stream, headers) => {
    if (headers[':path'] !== '/broken') return echo(stream, headers);
    stream.close(constants.NGHTTP2_PROTOCOL_ERROR);
  });
  const service = await yard();
  expect((await service.fetch({ url: `${site.url}/broken`, retries: 0 })).error.code).toBe('protocol');
  expect((await service.run(urlsOn(site, 10))).filter(({ ok }) => !ok)).toEqual([]);
});
