// Most pages arrive compressed to a fraction of their size, and are stored just as they arrived:
// a tag, the length of the result's head, the head, and the compressed body. A large body is
// stored in parts, apart from its tag and head. Any other result is stored as its line, which starts
// with a brace and so with no tag.
import { brotliDecompressSync, gunzipSync } from 'node:zlib';
import { escapeJson } from '../base/index.js';
import { type CompressedBody, LINE_END, type Line, MiB } from '../job/index.js';

/** By tag. */
const CODINGS = [
  { name: 'gzip', undo: gunzipSync },
  { name: 'br', undo: brotliDecompressSync },
] as const;
const HEAD_START = 5;
const OVERFLOW_TAG = 2;
const PART_BYTES = MiB;

/** The parts of a body that is too large to go with its line. */
export function overflowOf(line: Line, compressed: CompressedBody | undefined): Uint8Array[] | undefined {
  const body = line[1];
  if (!body || compressed || body.length <= PART_BYTES) return undefined;
  return Array.from({ length: Math.ceil(body.length / PART_BYTES) }, (_, part) =>
    body.subarray(part * PART_BYTES, (part + 1) * PART_BYTES),
  );
}

export function hasOverflow(stored: Uint8Array): boolean {
  return stored[0] === OVERFLOW_TAG;
}

export function packLine(line: Line, compressed: CompressedBody | undefined): Uint8Array {
  const head = line[0] as Uint8Array;
  if (line.length === 1) return head;
  if (overflowOf(line, compressed)) return Buffer.concat([Uint8Array.of(OVERFLOW_TAG), head]);
  if (!compressed) return Buffer.concat(line);
  const label = Buffer.allocUnsafe(HEAD_START);
  label.writeUInt8(CODINGS.findIndex(({ name }) => name === compressed.coding));
  label.writeUInt32BE(head.length, 1);
  return Buffer.concat([label, head, compressed.bytes]);
}

export function unpackLine(stored: Buffer, overflow: readonly Uint8Array[]): Line {
  if (hasOverflow(stored)) return [stored.subarray(1), ...overflow, LINE_END];
  const coding = CODINGS[stored.readUInt8()];
  if (!coding) return [stored];
  const bodyStart = HEAD_START + stored.readUInt32BE(1);
  return [
    stored.subarray(HEAD_START, bodyStart),
    escapeJson(coding.undo(stored.subarray(bodyStart))),
    LINE_END,
  ];
}
