// From the bytes of an upload to the bytes of a list: unzipped, bounded, and known to be text.
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { codeOf, invalidInput, KiB, MAX_BATCH_BYTES, messageOf, Refusal } from '../job/index.js';
import { type Chunks, type Peeked, peek } from './chunks.js';

const CHUNK_BYTES = 64 * KiB;
/** A `.gz` file that was also sent with `Content-Encoding: gzip` has two. */
const MAX_GZIP_LAYERS = 2;

const BINARY_KINDS: readonly (readonly [string, string])[] = [
  ['d0cf11e0', 'an Excel workbook (.xls) or another Office file. Save it as .xlsx or CSV'],
  ['255044462d', 'a PDF. Copy its URLs into a text file'],
  ['7b5c727466', 'an RTF document. Save it as plain text'],
  ['89504e47', 'a PNG image. Send a list of URLs'],
  ['ffd8ff', 'a JPEG image. Send a list of URLs'],
  ['50415231', 'a Parquet file. Export it as CSV'],
  ['53514c69746520666f726d6174', 'a SQLite database. Export the URLs as CSV'],
  ['28b52ffd', 'compressed with zstd. Use gzip, or unpack it'],
  ['fd377a585a', 'compressed with xz. Use gzip, or unpack it'],
  ['425a6839314159', 'compressed with bzip2. Use gzip, or unpack it'],
  ['377abcaf', 'a 7-Zip archive. Use gzip, or unpack it'],
  ['fffe0000', 'UTF-32 text. Save it as UTF-8'],
  ['0000feff', 'UTF-32 text. Save it as UTF-8'],
];

export async function listBytes(source: AsyncIterable<Buffer>, layers = 0): Promise<Peeked<Buffer>> {
  const { head, all: unbounded } = await peek(source, CHUNK_BYTES);
  const all = Array.isArray(unbounded) ? unbounded : bounded(unbounded);
  const magic = startOf(head, 16, 'hex');
  if (magic.startsWith('1f8b')) {
    if (layers === MAX_GZIP_LAYERS)
      throw invalidInput('The list is gzipped more than twice over. Unpack it.');
    return listBytes(gunzip(all), layers + 1);
  }
  if (magic.startsWith('504b0304')) {
    const { workbookAsCsv } = await import('./workbook.js');
    return peek(bounded(workbookAsCsv(all)), CHUNK_BYTES);
  }
  const kind = BINARY_KINDS.find(([start]) => magic.startsWith(start))?.[1];
  if (kind) throw invalidInput(`This is ${kind}.`);
  return { head, all };
}

export function startOf(chunks: readonly Buffer[], length: number, encoding: 'hex' | 'latin1'): string {
  return (chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks)).toString(encoding, 0, length);
}

export function batchTooLarge(): Refusal {
  return new Refusal('too_large', 'A batch is at most 1 GiB, decompressed. Split it into several.');
}

/** Also cuts large chunks down, so that no one step keeps the event loop for long. */
async function* bounded(source: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
  let length = 0;
  for await (const chunk of source) {
    length += chunk.length;
    if (length > MAX_BATCH_BYTES) throw batchTooLarge();
    for (let at = 0; at < chunk.length; at += CHUNK_BYTES) yield chunk.subarray(at, at + CHUNK_BYTES);
  }
}

async function* gunzip(source: Chunks<Buffer>): AsyncIterable<Buffer> {
  try {
    // An error on either side destroys the stream, and so surfaces here.
    yield* pipeline(source, createGunzip({ chunkSize: CHUNK_BYTES }), () => undefined);
  } catch (error) {
    if (!codeOf(error).startsWith('Z_')) throw error;
    throw invalidInput(
      `The gzip data is damaged or cut short (${messageOf(error)}). Compress the list again.`,
    );
  }
}
