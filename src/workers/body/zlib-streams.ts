// gzip, deflate and brotli as streams. Each ends where its data does, whatever a server adds after that.

import type { Transform } from 'node:stream';
import zlib from 'node:zlib';
import { KiB } from '../../job/index.js';
import { decodeError } from '../exchange-error.js';
import type { ByteSource } from './byte-source.js';

const OPTIONS = { chunkSize: 128 * KiB };
const GZIP = { magic: 0x1f8b, hasCrc: 2, hasExtra: 4, hasName: 8, hasComment: 16 };

export function undoBrotli(source: ByteSource): AsyncIterable<Buffer> {
  return run(zlib.createBrotliDecompress(OPTIONS), source);
}

/** Servers mix up gzip, zlib and raw deflate, so the bytes decide. Only the last has no mark to know it by. */
export async function* undoDeflate(source: ByteSource, label: 'gzip' | 'deflate'): AsyncIterable<Buffer> {
  const mark = await markOf(source);
  if (mark === GZIP.magic) while ((await markOf(source)) === GZIP.magic) yield* undoGzipMember(source);
  else if ((mark & 0x0f00) === 0x0800 && mark % 31 === 0) yield* run(zlib.createInflate(OPTIONS), source);
  else if (label === 'deflate') yield* run(zlib.createInflateRaw(OPTIONS), source);
  else throw decodeError('it is labelled gzip, but is not');
}

async function markOf(source: ByteSource): Promise<number> {
  const bytes = await source.peek(2);
  return bytes.length === 2 ? bytes.readUInt16BE() : 0;
}

/** Node's own gunzip would take anything after a member for the start of another, and fail on it. */
async function* undoGzipMember(source: ByteSource): AsyncIterable<Buffer> {
  const flags = (await source.take(10))[3] ?? 0;
  if (flags & GZIP.hasExtra) await source.take((await source.take(2)).readUInt16LE());
  for (const flag of [GZIP.hasName, GZIP.hasComment]) if (flags & flag) while ((await source.take(1))[0]);
  if (flags & GZIP.hasCrc) await source.take(2);
  let crc = 0;
  for await (const chunk of run(zlib.createInflateRaw(OPTIONS), source)) {
    crc = zlib.crc32(chunk, crc);
    yield chunk;
  }
  // The data has said that it is complete, so a trailer that is missing loses nothing.
  const trailer = await source.take(8);
  if (trailer.length >= 4 && trailer.readUInt32LE() !== crc) throw decodeError('its checksum is wrong');
}

/** Feeds a decoder until it has had enough, and gives back what it did not need. */
async function* run(decoder: Transform & zlib.Zlib, source: ByteSource): AsyncIterable<Buffer> {
  async function feed(): Promise<void> {
    for (let fed = 0; ; ) {
      const chunk = await source.next();
      if (chunk.length === 0) return void decoder.end();
      fed += chunk.length;
      await new Promise((resolve) => decoder.write(chunk, resolve));
      if (decoder.errored) return;
      if (fed > decoder.bytesWritten) return source.unread(chunk.subarray(decoder.bytesWritten - fed));
    }
  }
  const feeding = feed().catch((error: Error) => decoder.destroy(error));
  yield* decoder;
  await feeding;
}
