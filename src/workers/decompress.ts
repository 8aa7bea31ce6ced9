import { pipeline, type Transform } from 'node:stream';
import zlib from 'node:zlib';
import { codeOf, KiB, messageOf } from '../job/index.js';
import { bodyTooLarge, ExchangeError } from './exchange-error.js';

export type Coding = 'gzip' | 'deflate' | 'br';

const MAX_LAYERS = 3;
const CHUNK_BYTES = 128 * KiB;
/** Compression makes a body that does not compress a little larger. */
const FRAMING_BYTES = 128 * KiB;
const NO_CODINGS: readonly Coding[] = [];

const DECODERS = {
  gzip: { whole: zlib.gunzipSync, stream: zlib.createGunzip },
  br: { whole: zlib.brotliDecompressSync, stream: zlib.createBrotliDecompress },
  deflate: { whole: zlib.inflateSync, stream: zlib.createInflate },
  rawDeflate: { whole: zlib.inflateRawSync, stream: zlib.createInflateRaw },
};

/** The codings to undo, in the order to undo them. Labels that name no compression are passed over. */
export function parseCodings(header: string | string[] | undefined): readonly Coding[] {
  if (header === undefined) return NO_CODINGS;
  const codings: Coding[] = [];
  for (const written of String(header).toLowerCase().split(',')) {
    const label = written.trim().replace(/^x-/, '');
    if (label === 'gzip' || label === 'deflate' || label === 'br') codings.unshift(label);
    else if (label === 'zstd' || label === 'compress') {
      throw decodeError(`${label} is not supported. Leave it out of the job's accept-encoding header`);
    }
  }
  if (codings.length > MAX_LAYERS) throw decodeError(`it is compressed more than ${MAX_LAYERS} times over`);
  return codings;
}

/** Returns undefined if a layer inflates to more than `maxBytes`. */
export function decompressWhole(
  body: Buffer,
  codings: readonly Coding[],
  maxBytes: number,
): Buffer | undefined {
  const options = { maxOutputLength: maxBytes, chunkSize: 64 + likelySize(body, codings, maxBytes) };
  try {
    return codings.reduce((bytes, coding) => decoderFor(coding, bytes).whole(bytes, options), body);
  } catch (error) {
    if (codeOf(error) === 'ERR_BUFFER_TOO_LARGE') return undefined;
    throw decodeError(messageOf(error));
  }
}

/** gzip ends with the size of its content. It may lie, so it only sizes the first allocation. */
function likelySize(body: Buffer, codings: readonly Coding[], maxBytes: number): number {
  const isTold = codings.length === 1 && codings[0] === 'gzip' && body.length > 4;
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
    (bytes, coding, layer) => undoLayer(layer === 0 ? bytes : capped(bytes, maxBytes), coding),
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

async function* undoLayer(source: AsyncIterable<Buffer>, coding: Coding): AsyncIterable<Buffer> {
  const rest = source[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  while (head.length < 2) {
    const next = await rest.next();
    if (next.done) break;
    head = Buffer.concat([head, next.value]);
  }
  const decoder: Transform = decoderFor(coding, head).stream({ chunkSize: CHUNK_BYTES });
  decoder.write(head);
  // An error on either side destroys the decoder, and so surfaces in the loop below.
  pipeline({ [Symbol.asyncIterator]: () => rest }, decoder, () => undefined);
  try {
    yield* decoder;
  } catch (error) {
    throw error instanceof ExchangeError ? error : decodeError(messageOf(error));
  }
}

/** Servers send `deflate` both with the zlib wrapper that the standard asks for and without. */
function decoderFor(coding: Coding, head: Buffer): (typeof DECODERS)[keyof typeof DECODERS] {
  if (coding !== 'deflate') return DECODERS[coding];
  const wrapped = head.length >= 2 && (head.readUInt8(0) & 0x0f) === 8 && head.readUInt16BE(0) % 31 === 0;
  return wrapped ? DECODERS.deflate : DECODERS.rawDeflate;
}

function decodeError(reason: string): ExchangeError {
  return new ExchangeError('decode', 'permanent', `The body could not be decompressed: ${reason}.`);
}
