// Most pages arrive compressed to a fraction of their size, and are stored just as they arrived:
// a tag, the length of the result's head, the head, and the compressed body. Any other result is
// stored as its line, which starts with a brace and so with neither tag.
import { brotliDecompressSync, gunzipSync } from 'node:zlib';
import { escapeJson } from '../base/index.js';
import { type CompressedBody, LINE_END, type Line } from '../job/index.js';

/** By tag. */
const CODINGS = [
  { name: 'gzip', undo: gunzipSync },
  { name: 'br', undo: brotliDecompressSync },
] as const;
const HEAD_START = 5;

export function packLine(line: Line, compressed: CompressedBody | undefined): Uint8Array {
  const head = line[0] as Uint8Array;
  if (line.length === 1) return head;
  if (!compressed) return Buffer.concat(line);
  const label = Buffer.allocUnsafe(HEAD_START);
  label.writeUInt8(CODINGS.findIndex(({ name }) => name === compressed.coding));
  label.writeUInt32BE(head.length, 1);
  return Buffer.concat([label, head, compressed.bytes]);
}

export function unpackLine(stored: Buffer): Line {
  const coding = CODINGS[stored.readUInt8()];
  if (!coding) return [stored];
  const bodyStart = HEAD_START + stored.readUInt32BE(1);
  return [
    stored.subarray(HEAD_START, bodyStart),
    escapeJson(coding.undo(stored.subarray(bodyStart))),
    LINE_END,
  ];
}
