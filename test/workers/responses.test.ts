import { randomBytes } from 'node:crypto';
import zlib from 'node:zlib';
import fc from 'fast-check';
import iconv from 'iconv-lite';
import { describe, expect, test } from 'vitest';
import { closedPortUrl, hangingOrigin, origin, rawOrigin, rawResponse } from '../support/origins.js';
import { range } from '../support/range.js';
import { until, yard } from '../support/yard.js';

const TEXT = { 'content-type': 'text/plain' };
const PAGE = 'héllo "wörld"\n'.repeat(50);
const LARGE = PAGE.repeat(2000);

async function fetchFrom(answer, job = {}, config = {}) {
  const site = await rawOrigin(typeof answer === 'function' ? answer : (socket) => socket.end(answer));
  return (await yard(config)).fetch({ url: site.url, retries: 0, ...job });
}

const encoded = (coding, body, status = 200) =>
  rawResponse(status, { ...TEXT, 'content-encoding': coding }, body);

describe.each([
  ['a small body', PAGE],
  ['a large body', LARGE],
])('%s', (_, text) => {
  test.each([
    ['gzip', zlib.gzipSync],
    ['X-GZip', zlib.gzipSync],
    ['deflate', zlib.deflateSync],
    ['deflate', zlib.deflateRawSync],
    ['br', (body) => zlib.brotliCompressSync(body, { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 2 } })],
    ['gzip, br', (body) => zlib.brotliCompressSync(zlib.gzipSync(body))],
    ['gzip', (body) => Buffer.concat([zlib.gzipSync(body), Buffer.from('\0\0\0')])],
    ['none', Buffer.from],
    ['identity', Buffer.from],
  ])('decodes from %s (%#)', async (coding, compress) => {
    const { body, ...result } = await fetchFrom(encoded(coding, compress(text)));
    expect(result).toMatchObject({ ok: true, bytes: Buffer.byteLength(text), bodyEncoding: 'utf8' });
    expect(body === text).toBe(true);
  });

  test.each([
    ['gzip', zlib.gzipSync],
    ['deflate', zlib.deflateRawSync],
    ['br', (body) => zlib.brotliCompressSync(body, { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 2 } })],
  ])('in %s that is cut short is a decode error', async (coding, compress) => {
    const result = await fetchFrom(encoded(coding, compress(text).subarray(0, -12)));
    expect(result).toMatchObject({ ok: false, status: 200, error: { code: 'decode' } });
    expect(result.body).toBeUndefined();
  });

  test.each([
    ['short of its length', `content-length: 99999999\r\n\r\n${text}`],
    [
      'short of its length, on a closing connection',
      `connection: close\r\ncontent-length: 99999999\r\n\r\n${text}`,
    ],
    ['without its last chunk', 'transfer-encoding: chunked\r\n\r\n3\r\nabc\r\n'],
    [
      'without its last chunk, on a closing connection',
      'connection: close\r\ntransfer-encoding: chunked\r\n\r\n3\r\nabc\r\n',
    ],
  ])('%s is a reset', async (_name, rest) => {
    const result = await fetchFrom(`HTTP/1.1 200 OK\r\n${rest}`, { maxBodyBytes: 100_000_000 });
    expect([result.error?.code, result.body]).toEqual(['reset', undefined]);
  });
});

describe('bodies', () => {
  test.each([
    ['HEAD', 200, 20],
    ['GET', 204, undefined],
    ['GET', 204, 20],
    ['GET', 304, 20],
    ['GET', 200, 0],
    ['GET', 200, undefined],
  ])('gzip on %s, %i, with length %s is ok and empty', async (method, status, length) => {
    const answer = rawResponse(status, { 'content-encoding': 'gzip', 'content-length': length });
    expect(await fetchFrom(answer, { method })).toMatchObject({ ok: true, status, body: '', bytes: 0 });
  });

  test('a compressed 404 is decoded', async () => {
    expect(await fetchFrom(encoded('gzip', zlib.gzipSync('gone'), 404))).toMatchObject({
      body: 'gone',
      error: { code: 'http_status' },
    });
  });

  test.each(['gzip, gzip, gzip, gzip', 'compress'])('%s is a decode error', async (coding) => {
    const body = range(4).reduce((bytes) => zlib.gzipSync(bytes), 'x');
    expect((await fetchFrom(encoded(coding, body))).error.code).toBe('decode');
  });

  test('a gzip that inflates past the cap is stopped, though the response never ends', async () => {
    const site = await origin((_request, response) =>
      response.setHeader('content-encoding', 'gzip').write(zlib.gzipSync(Buffer.alloc(2e7))),
    );
    expect((await (await yard()).fetch(site.url)).error.code).toBe('body_too_large');
    await until('the socket closes', () => site.sockets.size === 0);
  });

  test.each([
    [rawResponse(200, {}, '12345')],
    [rawResponse(200, { 'content-length': undefined }, '12345')],
    [encoded('gzip', zlib.gzipSync('12345'))],
  ])('maxBodyBytes is exact (%#)', async (answer) => {
    expect((await fetchFrom(answer, { maxBodyBytes: 5 })).body).toBe('12345');
    for (const maxBodyBytes of [4, 0])
      expect((await fetchFrom(answer, { maxBodyBytes })).error.code).toBe('body_too_large');
  });

  test('binary is base64, base64 is exact, and none keeps no body', async () => {
    const bytes = randomBytes(700_000);
    expect(
      (await fetchFrom(rawResponse(200, { 'content-type': 'image/png' }, bytes))).body ===
        bytes.toString('base64'),
    ).toBe(true);
    expect(
      await fetchFrom(rawResponse(200, TEXT, Buffer.from([0x80])), { response: 'base64' }),
    ).toMatchObject({ body: 'gA==', bodyEncoding: 'base64' });
    const none = await fetchFrom(rawResponse(200, TEXT, bytes), { response: 'none' });
    expect([none.ok, none.bytes, none.body]).toEqual([true, 700_000, undefined]);
  });

  test('large bodies take turns in a small budget, and all arrive', async () => {
    const body = Buffer.alloc(3e6, 'a');
    const site = await origin((_request, response) => response.end(body));
    const results = await (await yard({ memory: { bodyBytes: 2 ** 20 } })).run(range(12, () => site.url));
    expect(results.map((result) => result.body.length)).toEqual(Array(12).fill(3e6));
  });
});

describe('charsets', () => {
  test.each([
    ['text/html', '<meta charset="shift_jis">日本', 'shift_jis'],
    [
      'text/html',
      '<!-- <meta charset=utf-8> --><meta http-equiv=Content-Type content="text/html; charset=koi8-r">мир',
      'koi8-r',
    ],
    ['application/xml', '<?xml version="1.0" encoding="ISO-8859-2"?>żółć', 'iso-8859-2'],
    ['text/html; charset=utf-9', '<meta charset=windows-1251>мир', 'windows-1251'],
    ['text/html; charset="windows-1251"', '<meta charset=koi8-r>мир', 'windows-1251'],
    ['text/plain; charset=nonsense', 'café', 'utf-8'],
    ['text/plain', '€“ café', 'windows-1252'],
    ['text/plain; charset=iso-8859-1', '€“', 'windows-1252'],
    ['application/vnd.api+json', '"é"', 'utf-8'],
    [undefined, 'é', 'utf-8'],
  ])('%s: %s', async (type, text, encoding) => {
    expect(
      (await fetchFrom(rawResponse(200, { 'content-type': type }, iconv.encode(text, encoding)))).body,
    ).toBe(text);
  });

  test.each([
    ['euc-kr', '8c63', '똠'],
    ['big5', '8740', '䏰'],
    ['gbk', 'a2e3', '€'],
    ['shift_jis', '7f8740', '\x7f①'],
    ['koi8-u', 'ae', 'ў'],
    ['iso-8859-16', 'aa', 'Ș'],
    ['windows-1252', '8081', '€\x81'],
  ])('%s %s is %j, as in a browser', async (label, hex, text) => {
    const answer = rawResponse(
      200,
      { 'content-type': `text/plain; charset=${label}` },
      Buffer.from(hex, 'hex'),
    );
    expect((await fetchFrom(answer)).body).toBe(text);
  });

  test.each(['utf-8', 'utf-16le', 'utf-16be'])('a %s byte-order mark beats the header', async (encoding) => {
    const answer = rawResponse(
      200,
      { 'content-type': 'text/plain; charset=koi8-r' },
      iconv.encode('é€', encoding, { addBOM: true }),
    );
    expect((await fetchFrom(answer)).body).toBe('é€');
  });
});

describe('the protocol', () => {
  test('headers are lower-cased and joined, and set-cookie is a list', async () => {
    const answer =
      'HTTP/1.1 200 OK\r\nX-A: 1\r\nx-a: 2\r\nSet-Cookie: a=1\r\nConstructor: é\r\nContent-Length: 0\r\n\r\n';
    expect((await fetchFrom(answer)).headers).toEqual({
      'x-a': '1, 2',
      'set-cookie': ['a=1'],
      constructor: 'é',
      'content-length': '0',
    });
  });

  test('250 KB of headers are ok, and 270 KB are not', async () => {
    expect((await fetchFrom(rawResponse(200, { big: 'x'.repeat(250_000) }))).ok).toBe(true);
    expect((await fetchFrom(rawResponse(200, { big: 'x'.repeat(270_000) }))).error.code).toBe('protocol');
  });

  test('103 and then 200 is 200', async () => {
    const result = await fetchFrom(`HTTP/1.1 103 Early\r\nlink: </a>\r\n\r\n${rawResponse(200, TEXT, 'ok')}`);
    expect([result.status, result.body, result.headers.link]).toEqual([200, 'ok', undefined]);
  });

  test.each([
    'SSH-2.0-OpenSSH\r\n',
    'HTTP/1.1 101 Switch\r\nupgrade: x\r\nconnection: upgrade\r\n\r\n',
    'HTTP/1.1 200 OK\r\ncontent-length: 1\r\ncontent-length: 2\r\n\r\nab',
  ])('%j is a protocol error, and is not retried', async (answer) =>
    expect(await fetchFrom(answer, { retries: 2 })).toMatchObject({
      error: { code: 'protocol' },
      attempts: 1,
    }),
  );

  test('a reset does not pass for the end of a body that has no length', async () => {
    const service = await yard();
    const site = await rawOrigin((socket) =>
      // A round trip through the service shows that it has read the start.
      socket.write('HTTP/1.1 200 OK\r\n\r\npart', () =>
        service.get('/healthz').then(() => socket.resetAndDestroy()),
      ),
    );
    expect((await service.fetch({ url: site.url, retries: 0 })).error.code).toBe('reset');
  });

  test('a closed port is a connect error', async () => {
    const result = await (await yard()).fetch({ url: await closedPortUrl(), retries: 1 });
    expect(result).toMatchObject({
      attempts: 2,
      error: { code: 'connect', message: expect.stringContaining('nothing listens') },
    });
  });

  test('a kept-alive socket that closes on the next request costs a GET no retry, and a POST is not resent', async () => {
    const site = await rawOrigin((socket, count) =>
      count === 1 ? socket.write(rawResponse(200, {})) : socket.destroy(),
    );
    const service = await yard();
    await service.fetch(site.url);
    expect(await service.fetch({ url: site.url, retries: 0 })).toMatchObject({ ok: true, attempts: 2 });
    expect(await service.fetch({ url: site.url, method: 'POST' })).toMatchObject({
      error: { code: 'reset' },
      attempts: 1,
    });
  });

  test.each([0, 1])('no mangled response crashes or stalls the service, with %i threads', async (threads) => {
    const sound = [
      encoded('gzip', zlib.gzipSync(PAGE)),
      rawResponse(302, { location: 'file:///', 'set-cookie': 'a=b' }),
      Buffer.from('HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n3\r\nabc\r\n0\r\n\r\n'),
    ];
    const edits = fc.tuple(
      fc.constantFrom(...sound),
      fc.nat(120),
      fc.nat(4),
      fc.uint8Array({ maxLength: 3 }),
    );
    const answers = fc
      .sample(edits, { seed: 1, numRuns: 400 })
      .map(([bytes, at, cut, added]) =>
        Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + cut)]),
      );
    const site = await origin((request) => request.socket.end(answers[Number(request.url.slice(1))]));
    const results = await (await yard({ threads })).run(
      range(400, (n) => `${site.url}/${n}`),
      '&retries=0&maxRedirects=0',
    );
    expect(results.filter(({ error }) => error?.code === 'timeout')).toEqual([]);
    expect(new Set(results.map(({ error }) => error?.code))).toEqual(
      new Set([undefined, 'protocol', 'decode', 'reset']),
    );
  });
});

describe('timeouts abort the real request', () => {
  const timesOut = { error: { code: 'timeout' }, durationMs: expect.toSatisfy((ms) => ms >= 150) };

  test('of a body that drips for ever', async () => {
    const site = await origin((_request, response) => {
      const drip = setInterval(() => response.write('x'), 20);
      response.on('close', () => clearInterval(drip));
    });
    expect(await (await yard()).fetch({ url: site.url, timeoutMs: 150, retries: 0 })).toMatchObject(timesOut);
    await until('the socket closes', () => site.sockets.size === 0);
  });

  test('of a TLS handshake that is never answered', async () => {
    const site = await rawOrigin(() => {});
    expect(
      await (await yard()).fetch({ url: `https://${site.host}`, timeoutMs: 150, retries: 0 }),
    ).toMatchObject(timesOut);
    await until('the socket closes', () => site.sockets.size === 0);
  });

  test('as a deadline does', async () => {
    const site = await hangingOrigin();
    expect((await (await yard()).fetch({ url: site.url, deadlineMs: 150 })).error.code).toBe('deadline');
    await until('the socket closes', () => site.sockets.size === 0);
  });
});

test.each([
  ['cannot be decompressed', { 'content-encoding': 'br' }],
  ['is too large', {}],
])('a 503 whose page %s is still retried', async (_, headers) => {
  const site = await origin((_request, response) =>
    site.requests.length === 1 ? response.writeHead(503, headers).end('z'.repeat(500)) : response.end('fine'),
  );
  expect(await (await yard()).fetch({ url: site.url, maxBodyBytes: 200 })).toMatchObject({
    body: 'fine',
    attempts: 2,
  });
});
