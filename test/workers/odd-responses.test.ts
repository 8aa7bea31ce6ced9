import { randomBytes } from 'node:crypto';
import zlib from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { decompressStream } from '../../src/workers/body/decompress.js';
import { Repairer } from '../../src/workers/http/repairer.js';
import { BROKEN, bytesOf, CLOSING, DOUBTFUL, SOUND, zstdOf } from '../support/odd-responses.js';
import { origin, rawOrigin, rawResponse } from '../support/origins.js';
import { range } from '../support/range.js';
import { urlsOn, yard } from '../support/yard.js';

/** Sends two POSTs, which cannot be sent again, one after the other. */
async function postTwice(service, answer, closes) {
  const sockets = [];
  const site = await rawOrigin(
    (socket) => sockets.push(socket) && socket[closes ? 'end' : 'write'](bytesOf(answer)),
  );
  const job = { url: site.url, method: 'POST', timeoutMs: 5000 };
  const results = [await service.fetch(job), await service.fetch(job)];
  return {
    ends: results.map(({ error, body }) => error ?? body),
    requests: sockets.length,
    connections: new Set(sockets).size,
  };
}

test.each([
  ['on one connection', SOUND, 1],
  ['and not reused', DOUBTFUL, 2],
  ['to the close', CLOSING, 2],
])('odd responses are read, %s', async (_, answers, connections) => {
  const service = await yard();
  for (const [name, answer] of Object.entries(answers)) {
    expect({ name, ...(await postTwice(service, answer, answers === CLOSING)) }).toEqual({
      name,
      ends: ['hello', 'hello'],
      requests: 2,
      connections,
    });
  }
});

test('broken responses fail, and say how', async () => {
  const service = await yard();
  for (const [name, [answer, code, words]] of Object.entries(BROKEN)) {
    const { ends } = await postTwice(service, answer, true);
    expect([name, ends[0]]).toEqual([name, { code, message: expect.stringContaining(words) }]);
  }
});

test('a repaired head keeps its fields', async () => {
  const head =
    'HTTP/1.1 404 No\nSet-Cookie: a=\x01b\nX-Note : a\n b\nX-Word: \xc3\xa0\nContent-Length: 0\n\n';
  const site = await rawOrigin((socket) => socket.end(bytesOf(head)));
  expect(await (await yard()).fetch(site.url)).toMatchObject({
    status: 404,
    headers: { 'set-cookie': ['a=\x01b'], 'x-note': 'a b', 'x-word': 'à' },
  });
});

describe('the repairer', () => {
  const samples = [
    ...Object.values({ ...SOUND, ...DOUBTFUL, ...CLOSING }),
    ...Object.values(BROKEN).map(([answer]) => answer),
  ]
    .map((answer) => bytesOf(answer))
    .filter(({ length }) => length < 1000);
  const mangled = fc
    .tuple(
      fc.constantFrom(...samples),
      fc.nat(120),
      fc.nat(3),
      fc.oneof(fc.uint8Array({ maxLength: 3 }), fc.constantFrom('\r', '\n', ' ', ':', '0', '')),
    )
    .map(([bytes, at, cut, added]) => bytesOf(bytes.subarray(0, at), added, bytes.subarray(at + cut)));
  const piecesOf = (bytes, sizes) => {
    const pieces = [];
    for (let at = 0; at < bytes.length; at += pieces.at(-1).length)
      pieces.push(bytes.subarray(at, at + sizes[pieces.length % sizes.length]));
    return pieces;
  };
  const sizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });

  function repair(pieces) {
    const repairer = new Repairer();
    repairer.expect('GET');
    try {
      const text = Buffer.concat(pieces.flatMap((piece) => repairer.push(piece))).toString('latin1');
      repairer.end();
      return { text, fields: repairer.fields, isReusable: repairer.isReusable };
    } catch (error) {
      return { failure: error.failure ?? expect.fail(error) };
    }
  }

  test('gives the same for any split of any bytes: a tidy response or a clear error', () => {
    const property = fc.property(
      fc.oneof(mangled, mangled, fc.uint8Array().map(Buffer.from)),
      sizes,
      (bytes, split) => {
        const whole = repair([bytes]);
        expect(repair(piecesOf(bytes, split))).toEqual(whole);
        if (whole.failure)
          expect(whole.failure).toMatchObject({
            code: 'protocol',
            message: expect.stringMatching(/^[A-Z].{20,}\.$/s),
          });
        else expect(repair([bytesOf(whole.text)])).toMatchObject({ text: whole.text });
      },
    );
    fc.assert(property, { seed: 1, numRuns: 5000 });
  });

  test('passes a tidy response on as the very bytes that came', () => {
    const [repairer, bytes] = [new Repairer(), bytesOf(SOUND.tidy)];
    repairer.expect('GET');
    expect(repairer.push(bytes)[0]).toBe(bytes);
  });

  test('and the decoders give the same for any split of any bytes: a body or a decode error', async () => {
    const text = 'hello '.repeat(40);
    const bodies = [
      ['gzip', bytesOf(zlib.gzipSync(text), zlib.gzipSync(text), '\n')],
      ['deflate', zlib.deflateRawSync(text)],
      ['br', zlib.brotliCompressSync(text)],
      ['zstd', bytesOf(zstdOf([text, ['a', 99]]), '\x50\x2a\x4d\x18\x01\0\0\0x', zstdOf([text]))],
    ];
    async function decode(coding, pieces) {
      const out = [];
      try {
        for await (const chunk of decompressStream(ReadableStream.from(pieces), [coding], 1e6))
          out.push(chunk);
        return Buffer.concat(out).toString('latin1');
      } catch (error) {
        return { code: error.failure.code };
      }
    }
    expect(await decode(bodies[0][0], [bodies[0][1]])).toBe(text + text);
    const property = fc.asyncProperty(
      fc.constantFrom(...bodies),
      fc.nat(80),
      fc.uint8Array({ maxLength: 2 }),
      sizes,
      async ([coding, body], at, added, split) => {
        const bytes = bytesOf(body.subarray(0, at), added, body.subarray(at + added.length));
        expect(await decode(coding, piecesOf(bytes, split))).toEqual(await decode(coding, [bytes]));
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 400 });
  });
});

test('a whole response is read though the server closes while our reader is paused', async () => {
  const text = randomBytes(600_000).toString('hex');
  const site = await rawOrigin((socket) =>
    socket.end(rawResponse(200, { 'content-encoding': 'gzip' }, zlib.gzipSync(text))),
  );
  const service = await yard({ pools: { default: { workers: 1, depth: 8 } } });
  const results = await service.run(urlsOn(site, 60), '&retries=0&response=none');
  expect(results.map(({ bytes }) => bytes)).toEqual(Array(60).fill(text.length));
  // Every connection that is kept turns out to be closed, and no job is given two of them.
  expect(results.filter(({ attempts }) => attempts > 2)).toEqual([]);
});

test('zstd is under the size cap', async () => {
  const bomb = zstdOf(Array(5000).fill(['a', 131_072]));
  const site = await rawOrigin((socket) =>
    socket.write(rawResponse(200, { 'content-encoding': 'zstd' }, bomb)),
  );
  expect((await (await yard()).fetch(site.url)).error.code).toBe('body_too_large');
});

test.each([{ 'content-length': 11 * 2 ** 20 }, {}])(
  'a large body that is not wanted is left unread (%o)',
  async (headers) => {
    const site = await origin((_, response) =>
      response.writeHead(200, headers).write(Buffer.alloc(11 * 2 ** 20)),
    );
    const service = await yard();
    const result = await service.fetch({ url: site.url, response: 'none' });
    expect([result.ok, result.status, result.bytes]).toEqual([true, 200, undefined]);
    expect((await service.fetch({ url: site.url, response: 'none', maxBodyBytes: 99 })).error.code).toBe(
      'body_too_large',
    );
  },
);

test('header names go out as written, ours in their usual case, and a range is asked for uncompressed', async () => {
  const site = await origin((request, response) => response.end(JSON.stringify(request.rawHeaders)));
  const service = await yard({ defaults: { headers: { 'x-token': 'old', 'x-lower': 'a' } } });
  const [result] = await service.run([
    { url: site.url, method: 'PUT', body: {}, headers: { 'X-TOKEN': 'new', range: 'bytes=0-1' } },
  ]);
  const sent = JSON.parse(result.body);
  expect(
    sent
      .filter((_, at) => at % 2 === 0)
      .sort()
      .join(' '),
  ).toBe(
    'Accept Accept-Encoding Connection Content-Length Content-Type Host User-Agent X-TOKEN range x-lower',
  );
  expect(sent).toEqual(expect.arrayContaining(['new', 'identity']));
});

describe('HEAD', () => {
  const oneAtATime = { limits: { hosts: { default: { rate: 0, concurrency: 1 } } } };

  test.each([{ 'content-length': 5 }, { 'transfer-encoding': 'chunked' }, {}])(
    'keeps its connection (%o)',
    async (headers) => {
      const sockets = new Set();
      const site = await rawOrigin(
        (socket) =>
          sockets.add(socket) && socket.write(rawResponse(200, { 'content-length': undefined, ...headers })),
      );
      const results = await (await yard(oneAtATime)).run(urlsOn(site, 50), '&method=HEAD');
      expect([results.filter(({ ok }) => ok).length, sockets.size]).toEqual([50, 1]);
    },
  );

  test.each([0, 1])('is not misled by a body that follows it, %i request(s) later', async (late) => {
    const site = await rawOrigin((socket, count) =>
      socket.write(
        count > late && late
          ? 'hello there'
          : rawResponse(200, { 'content-length': 11 }, late ? '' : 'hello there'),
      ),
    );
    const results = await (await yard(oneAtATime)).run(
      range(6, () => site.url),
      '&method=HEAD&retries=0',
    );
    expect(results.map(({ status }) => status)).toEqual(Array(6).fill(200));
  });
});
