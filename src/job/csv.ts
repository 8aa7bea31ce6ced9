// Results as CSV that a spreadsheet opens as it is, and never evaluates.

import { stringify } from 'csv-stringify/sync';
import { MAX_CELL_LENGTH, valueAt } from './fields.js';
import { fieldOf } from './template.js';
import type { JobResult } from './types.js';

const FORMULA_START = /^(?:\s*[=+\-@＝＋－＠]|[\t\r\n])/;

const USUAL_FIELDS =
  'seq,index,parent,ref,url,finalUrl,ok,status,errorCode,errorMessage,contentType,bytes,attempts,worker,queuedMs,durationMs,bodyEncoding,bodyTruncated,body'.split(
    ',',
  );

export interface CsvLayout {
  /** The list's own, which come first. */
  columns?: readonly string[] | undefined;
  fields?: readonly string[] | undefined;
}

/** The byte-order mark is how Excel knows that the rest is UTF-8. */
export function csvHeader({ columns = [], fields = USUAL_FIELDS }: CsvLayout): string {
  // Readers that go by name would lose one of two columns that share it.
  const own = columns.map((name) => (fields.includes(name) ? `meta.${name}` : name));
  return `\ufeff${stringify([[...own, ...fields].map(textCell)], { record_delimiter: 'windows', quoted_match: /[\r\n;]/ })}`;
}

export function csvRows(
  results: readonly JobResult[],
  { columns = [], fields = USUAL_FIELDS }: CsvLayout,
): string {
  return stringify(
    results.map((result) => [
      ...columns.map((name) => fieldOf(result.meta, name)),
      ...fields.map((field) => valueAt(result, field)),
    ]),
    {
      record_delimiter: 'windows',
      quoted_string: true,
      cast: {
        boolean: (value) => ({ value: String(value), quoted_string: false }),
        string: textCell,
        object: (value) => ({ value: textCell(JSON.stringify(value)), quoted: true }),
      },
    },
  );
}

function textCell(text: string): string {
  const cell = text.slice(0, MAX_CELL_LENGTH).replaceAll('\0', '\ufffd');
  return FORMULA_START.test(cell) ? `'${cell}` : cell;
}
