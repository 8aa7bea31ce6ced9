// The one place where an outcome becomes a line of JSON.

import { escapeLineSeparators } from '../base/index.js';
import { showAddress } from './address.js';
import type { Job } from './job.js';
import { decodeBody, type Outcome } from './outcome.js';
import { KiB } from './sizes.js';
import type { JobResult } from './types.js';

/** In pieces, so that a large body is never copied: the head, the body and LINE_END. Any other line is one piece. */
export type Line = readonly Uint8Array[];

/** A piece of this size costs less to pass along than to copy. */
export const LARGE_PIECE_BYTES = 8 * KiB;
export const LINE_END: Uint8Array = Buffer.from('"}\n');

/** The newline is included. `index` is left out for a job outside a batch. */
export function resultLine(job: Job, outcome: Outcome, index?: number): Line {
  const { response, finalUrl, file } = outcome;
  const body = job.settings.response === 'none' ? undefined : response?.body;
  const head = JSON.stringify({
    index,
    parent: job.parent,
    ref: job.ref,
    meta: job.settings.options.meta,
    url: outcome.url,
    finalUrl: finalUrl && showAddress(finalUrl),
    redirects: outcome.redirects,
    ok: outcome.error === undefined,
    status: response?.status,
    error: outcome.error,
    attempts: outcome.attempts,
    worker: outcome.worker,
    queuedMs: outcome.queuedMs,
    durationMs: outcome.durationMs,
    race: outcome.race,
    extracted: outcome.extracted,
    headers: response?.headers,
    bytes: file?.bytes ?? response?.bytes,
    file: file?.name,
    sha256: file?.sha256,
    bodyEncoding: body?.encoding,
    body: body && '',
  });
  const safeHead = escapeLineSeparators(head);
  if (!body) return [Buffer.from(`${safeHead}\n`)];
  // The body goes between the quotes of the empty string that ends the head.
  if (body.json.length >= LARGE_PIECE_BYTES) return [Buffer.from(safeHead.slice(0, -2)), body.json, LINE_END];
  const bodyStart = Buffer.byteLength(safeHead) - 2;
  const bodyEnd = bodyStart + body.json.length;
  const line = Buffer.allocUnsafe(bodyEnd + LINE_END.length);
  line.write(safeHead);
  line.set(body.json, bodyStart);
  line.set(LINE_END, bodyEnd);
  return [line];
}

export function sizeOf(line: Line): number {
  return line.reduce((bytes, piece) => bytes + piece.length, 0);
}

/** The result, with an empty body in place of a large one. */
export function headOfLine(line: Line): JobResult {
  return JSON.parse(Buffer.concat(line.length === 1 ? line : [line[0] as Uint8Array, LINE_END]).toString());
}

/** The bytes of the body that a result holds, if it holds one. */
export function bodyOfLine(line: Line): Uint8Array | undefined {
  const { body, bodyEncoding } = headOfLine(line);
  if (body === undefined || line.length === 1)
    return body === undefined ? undefined : Buffer.from(body, bodyEncoding);
  return decodeBody({ json: Buffer.concat(line.slice(1, -1)), encoding: bodyEncoding ?? 'utf8' });
}
