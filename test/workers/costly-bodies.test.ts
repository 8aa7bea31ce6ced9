// Bodies that cost far more than their length suggests.
import { randomBytes } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { MiB } from '../../src/job/sizes.js';
import { BodyBudget } from '../../src/workers/body/body-budget.js';
import { BodyReader } from '../../src/workers/body/body-reader.js';
import { encodeBody } from '../../src/workers/body/encode-body.js';

/** Resolves with the body, or with the error's code. */
function read(plan, feed) {
  return new Promise((resolve) => {
    const sink = {
      onBody: resolve,
      onError: (error) => resolve(error.failure.code),
      onStalled() {},
      onDrain() {},
    };
    const reader = new BodyReader(
      { codings: [], maxBytes: MiB, keep: true, ...plan },
      new BodyBudget(MiB),
      sink,
    );
    feed(reader);
    reader.end();
  });
}

test('the cap holds for every layer of compression', async () => {
  const emptyBlocks = Buffer.alloc(5 * MiB, Buffer.from([0, 0, 0, 0xff, 0xff]));
  const nothing = Buffer.concat([emptyBlocks, Buffer.from([1, 0, 0, 0xff, 0xff])]);
  const codings = ['gzip', 'deflate'];
  expect(await read({ codings }, (reader) => reader.push(gzipSync(nothing)))).toBe('body_too_large');
});

test('a body of exactly the cap passes, though its inner layer is larger', async () => {
  const sent = gzipSync(gzipSync(randomBytes(MiB)));
  expect((await read({ codings: ['gzip', 'gzip'] }, (reader) => reader.push(sent))).length).toBe(MiB);
});

test('one-byte pieces do not keep the reads that they came in', async () => {
  const padded = Buffer.alloc(65_536, 'a');
  const body = await read({}, (reader) => {
    for (let n = 0; n < 3000; n++) reader.push(padded.subarray(0, 1));
    // This shows through every piece that was kept as it came.
    padded.fill('b');
  });
  expect(body.length).toBe(3000);
  expect(body.lastIndexOf('b')).toBeLessThan(16);
});

test.each([
  ['\0', 45, 'base64'],
  ['\u2028', 90, 'base64'],
  ['a line\n', 28, 'utf8'],
])('text of %j that takes %i MiB is kept as %s', async (fill, size, encoding) => {
  const body = Buffer.alloc(size * MiB, fill);
  expect((await encodeBody(body, undefined, 'text/plain', false)).encoding).toBe(encoding);
});
