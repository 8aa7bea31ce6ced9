import { escapeLineSeparators } from '../base/index.js';
import type { ResultLine } from '../batches/index.js';
import {
  type CsvLayout,
  csvHeader,
  csvRows,
  headOfLine,
  type JobResult,
  LARGE_PIECE_BYTES,
  withFields,
} from '../job/index.js';

export interface ResultFormat {
  contentType: string;
  opening?: string;
  /** Sent while there is nothing else to send, so that proxies keep the connection. */
  heartbeat?: string;
  closing?(resumesAfter: number | undefined): string;
  encode(results: ResultLine[]): (Uint8Array | string)[];
}

export type FormatName = 'ndjson' | 'sse' | 'csv';

export function formatOf(name: FormatName, layout: CsvLayout): ResultFormat {
  const { fields } = layout;
  const needsBody = fields?.some((field) => field === 'body' || field === 'bodyTruncated') ?? true;
  const parse = ({ seq, line }: ResultLine): JobResult => ({
    seq,
    ...(needsBody ? JSON.parse(Buffer.concat(line).toString()) : headOfLine(line)),
  });
  const encodeJson = (labelOf: (seq: number) => string, suffix: string) => (results: ResultLine[]) =>
    fields
      ? results.map(
          (result) =>
            `${labelOf(result.seq)}${escapeLineSeparators(JSON.stringify(withFields(parse(result), fields)))}\n${suffix}`,
        )
      : joinLines(results, (seq) => `${labelOf(seq)}{"seq":${seq},`, suffix);
  if (name === 'ndjson')
    return { contentType: 'application/x-ndjson', heartbeat: '\n', encode: encodeJson(() => '', '') };
  if (name === 'csv')
    return {
      contentType: 'text/csv; charset=utf-8',
      opening: csvHeader(layout),
      encode: (results) => [csvRows(results.map(parse), layout)],
    };
  return {
    contentType: 'text/event-stream',
    heartbeat: ':\n\n',
    closing: (seq) => `${seq === undefined ? '' : `id: ${seq}\n`}event: end\ndata: {}\n\n`,
    encode: encodeJson((seq) => `id: ${seq}\ndata: `, '\n'),
  };
}

/** Each line, with its opening brace replaced by a prefix. Small pieces are copied together; large ones pass as they are. */
function joinLines(results: ResultLine[], prefixOf: (seq: number) => string, suffix: string): Uint8Array[] {
  let room = results.length * (prefixOf(Number.MAX_SAFE_INTEGER).length + suffix.length);
  for (const { line } of results)
    for (const { length } of line) room += length < LARGE_PIECE_BYTES ? length : 0;
  const page = Buffer.allocUnsafe(room);
  const chunks: Uint8Array[] = [];
  let start = 0;
  let end = 0;
  for (const { seq, line } of results) {
    end += page.write(prefixOf(seq), end, 'latin1');
    for (const whole of line) {
      const piece = whole === line[0] ? whole.subarray(1) : whole;
      if (whole.length < LARGE_PIECE_BYTES) {
        page.set(piece, end);
        end += piece.length;
      } else {
        chunks.push(page.subarray(start, end), piece);
        start = end;
      }
    }
    if (suffix) end += page.write(suffix, end, 'latin1');
  }
  return end > start ? [...chunks, page.subarray(start, end)] : chunks;
}
