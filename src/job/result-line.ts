// The one place where an outcome becomes a line of JSON.

import { escapeLineSeparators } from '../base/index.js';
import { showAddress } from './address.js';
import type { Job } from './job.js';
import { KiB } from './limits.js';
import type { Outcome } from './outcome.js';

/** In pieces, so that a large body is never copied: the head, the body and LINE_END. Any other line is one piece. */
export type Line = readonly Uint8Array[];

/** A piece of this size costs less to pass along than to copy. */
export const LARGE_PIECE_BYTES = 8 * KiB;
export const LINE_END: Uint8Array = Buffer.from('"}\n');

/** The newline is included. `index` is left out for a job outside a batch. */
export function resultLine(job: Job, outcome: Outcome, index?: number): Line {
  const { response, finalUrl } = outcome;
  const body = job.settings.response === 'none' ? undefined : response?.body;
  const head = JSON.stringify({
    index,
    parent: job.parent,
    ref: job.ref,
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
    headers: response?.headers,
    bytes: response?.bytes,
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
