// Results as CSV that a spreadsheet opens as it is, and never evaluates.
import { stringify } from 'csv-stringify/sync';
import type { JobResult } from './types.js';

/** Excel breaks the row at a cell longer than 32,767 characters. */
const MAX_CELL_LENGTH = 32_000;
const FORMULA_START = /^(?:\s*[=+\-@＝＋－＠]|[\t\r\n])/;

const COLUMNS: Readonly<Record<string, (result: JobResult) => unknown>> = {
  seq: (result) => result.seq,
  index: (result) => result.index,
  parent: (result) => result.parent,
  ref: (result) => result.ref,
  url: (result) => result.url,
  finalUrl: (result) => result.finalUrl,
  ok: (result) => result.ok,
  status: (result) => result.status,
  errorCode: (result) => result.error?.code,
  errorMessage: (result) => result.error?.message,
  contentType: (result) => result.headers?.['content-type'],
  bytes: (result) => result.bytes,
  attempts: (result) => result.attempts,
  worker: (result) => result.worker,
  queuedMs: (result) => result.queuedMs,
  durationMs: (result) => result.durationMs,
  bodyEncoding: (result) => result.bodyEncoding,
  bodyTruncated: ({ body }) => (body === undefined ? undefined : body.length > MAX_CELL_LENGTH),
  body: (result) => result.body,
};

/** The byte-order mark is how Excel knows that the rest is UTF-8. */
export const CSV_HEADER = `\ufeff${Object.keys(COLUMNS).join(',')}\r\n`;

export function csvRows(results: readonly JobResult[]): string {
  return stringify(
    results.map((result) => Object.values(COLUMNS).map((read) => read(result))),
    {
      record_delimiter: 'windows',
      quoted_string: true,
      cast: { boolean: (value) => ({ value: String(value), quoted_string: false }), string: textCell },
    },
  );
}

function textCell(text: string): string {
  const cell = text.slice(0, MAX_CELL_LENGTH).replaceAll('\0', '\ufffd');
  return FORMULA_START.test(cell) ? `'${cell}` : cell;
}
