import zlib from 'node:zlib';
import { codeOf, KiB, messageOf, type ResponseHeaders } from '../../job/index.js';
import { bodyTooLarge, decodeError, ExchangeError } from '../exchange-error.js';
import { ByteSource } from './byte-source.js';
import { undoBrotli, undoDeflate } from './zlib-streams.js';
import { undoZstd } from './zstd.js';

export type Coding = 'gzip' | 'deflate' | 'br' | 'zstd';

const MAX_LAYERS = 3;
const CHUNK_BYTES = 128 * KiB;
/** Compression makes a body that does not compress a little larger. */
const FRAMING_BYTES = 128 * KiB;
const NO_CODINGS: readonly Coding[] = [];
const IN_ONE_CALL = { gzip: zlib.gunzipSync, br: zlib.brotliDecompressSync };

/** The codings to undo, in the order to undo them. Labels that name no compression are passed over. */
export function parseCodings({
  'content-encoding': ofContent,
  'transfer-encoding': ofTransfer,
}: ResponseHeaders): readonly Coding[] {
  if (ofContent === undefined && (ofTransfer ?? 'chunked') === 'chunked') return NO_CODINGS;
  const codings: Coding[] = [];
  for (const written of `${ofContent},${ofTransfer}`.toLowerCase().split(',')) {
    const label = written.trim().replace(/^x-/, '');
    if (label === 'gzip' || label === 'deflate' || label === 'br' || label === 'zstd') codings.unshift(label);
    else if (label === 'compress')
      throw decodeError("compress is not supported. Leave it out of the job's accept-encoding header");
  }
  if (codings.length > MAX_LAYERS) throw decodeError(`it is compressed more than ${MAX_LAYERS} times over`);
  return codings;
}

/** For the usual small, tidy body. Returns undefined for any other, which `decompressStream` reads or explains. */
export function decompressWhole(
  body: Buffer,
  codings: readonly Coding[],
  maxBytes: number,
): Buffer | undefined {
  const [coding] = codings;
  if (codings.length > 1 || (coding !== 'gzip' && coding !== 'br')) return undefined;
  try {
    return IN_ONE_CALL[coding](body, {
      maxOutputLength: maxBytes,
      chunkSize: 64 + likelySize(body, coding, maxBytes),
    });
  } catch (error) {
    if (/^(?:Z_|ERR_)/.test(codeOf(error))) return undefined;
    throw error;
  }
}

/** gzip ends with the size of its content. It may lie, so it only sizes the first allocation. */
function likelySize(body: Buffer, coding: Coding, maxBytes: number): number {
  const isTold = coding === 'gzip' && body.length > 4;
  const guess = Math.min(CHUNK_BYTES, body.length * 8);
  const told = isTold ? body.readUInt32LE(body.length - 4) : 0;
  return told > body.length ? Math.min(maxBytes, told) : guess;
}

export function decompressStream(
  source: AsyncIterable<Buffer>,
  codings: readonly Coding[],
  maxBytes: number,
): AsyncIterable<Buffer> {
  return codings.reduce(
    (bytes, coding, layer) => undoLayer(layer === 0 ? bytes : capped(bytes, maxBytes), coding, maxBytes),
    source,
  );
}

/** An outer layer can inflate to gigabytes that the next turns into nothing, which the cap on the body never sees. */
async function* capped(source: AsyncIterable<Buffer>, maxBytes: number): AsyncIterable<Buffer> {
  let length = 0;
  for await (const chunk of source) {
    length += chunk.length;
    if (length > maxBytes + FRAMING_BYTES) throw bodyTooLarge(maxBytes);
    yield chunk;
  }
}

async function* undoLayer(
  bytes: AsyncIterable<Buffer>,
  coding: Coding,
  maxBytes: number,
): AsyncIterable<Buffer> {
  const source = new ByteSource(bytes);
  try {
    if (coding === 'zstd') yield* undoZstd(source, maxBytes);
    else yield* coding === 'br' ? undoBrotli(source) : undoDeflate(source, coding);
    // The response has not ended before its last byte, whatever that is.
    while ((await source.next()).length > 0);
  } catch (error) {
    throw error instanceof ExchangeError ? error : decodeError(messageOf(error));
  }
}
