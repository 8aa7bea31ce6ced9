// zstd (RFC 8878), by fzstd. That would set aside whatever a frame asks for, and inflate all it is
// given in one go, so frames are checked here and handed over a block at a time.

import { Decompress } from 'fzstd';
import { MiB } from '../../job/index.js';
import { decodeError } from '../exchange-error.js';
import type { ByteSource } from './byte-source.js';

const FRAME = 0xfd2fb528;
const SKIPPABLE_FRAME = 0x184d2a5;
const MAX_WINDOW_BYTES = 128 * MiB;
const MIN_WINDOW_LOG = 17;
const RUN_LENGTH_BLOCK = 1;
const BLOCKS_A_TURN = 8;

export async function* undoZstd(source: ByteSource, maxBytes: number): AsyncIterable<Buffer> {
  for (let frames = 0; ; frames++) {
    const start = await source.take(4);
    const magic = start.length === 4 ? start.readUInt32LE() : 0;
    if (magic === FRAME) yield* undoFrame(start, source, maxBytes);
    else if (magic >>> 4 === SKIPPABLE_FRAME) {
      for (let left = (await exactly(source, 4)).readUInt32LE(); left > 0; left -= MiB)
        await exactly(source, Math.min(left, MiB));
    } else if (frames === 0) throw decodeError('it is labelled zstd, but is not');
    else return;
  }
}

async function* undoFrame(magic: Buffer, source: ByteSource, maxBytes: number): AsyncIterable<Buffer> {
  const descriptor = (await exactly(source, 1)).readUInt8();
  const isOneSegment = (descriptor & 0x20) !== 0;
  const sizeBytes = descriptor >> 6 === 0 ? Number(isOneSegment) : 1 << (descriptor >> 6);
  const window = isOneSegment ? 0 : (await exactly(source, 1)).readUInt8();
  if ((await exactly(source, (1 << (descriptor & 3)) >> 1)).some(Boolean))
    throw decodeError('it needs a zstd dictionary');
  const size =
    (await exactly(source, sizeBytes)).reduceRight((sum, byte) => sum * 256 + byte, 0) +
    (sizeBytes === 2 ? 256 : 0);
  // No block can reach further back than the body is long.
  const asked = isOneSegment ? size : 2 ** (10 + (window >> 3)) * (1 + (window & 7) / 8);
  const needed = Math.min(asked, maxBytes, size || asked);
  if (needed > MAX_WINDOW_BYTES)
    throw decodeError(`it needs a zstd window of over ${MAX_WINDOW_BYTES / MiB} MiB`);

  const output: Buffer[] = [];
  const decoder = new Decompress((bytes) => output.push(Buffer.from(bytes)));
  const windowLog = Math.max(MIN_WINDOW_LOG, Math.ceil(Math.log2(needed)));
  let header = [magic, Buffer.from([0, (windowLog - 10) << 3])];
  for (let blocks = 1, isLast = false; !isLast; blocks++) {
    const head = await exactly(source, 3);
    const fields = head.readUIntLE(0, 3);
    const block = await exactly(source, ((fields >> 1) & 3) === RUN_LENGTH_BLOCK ? 1 : fields >> 3);
    if (fields >> 3 > 2 ** MIN_WINDOW_LOG) throw decodeError('a zstd block is too large');
    isLast = (fields & 1) === 1;
    decoder.push(Buffer.concat([...header, head, block]), isLast);
    header = [];
    yield* output.splice(0);
    if (blocks % BLOCKS_A_TURN === 0) await new Promise(setImmediate);
  }
  if (descriptor & 4) await exactly(source, 4);
}

async function exactly(source: ByteSource, count: number): Promise<Buffer> {
  const bytes = await source.take(count);
  if (bytes.length < count) throw decodeError('unexpected end of file');
  return bytes;
}
