// How a job ended, and the one place where that becomes a line of JSON.
import { showAddress } from './address.js';
import type { JobError } from './errors.js';
import { firstAddress, type Job } from './job.js';
import type { RaceEntry, ResponseHeaders } from './types.js';

/** A body as the bytes between the quotes of a JSON string, ready to be copied into a result. */
export interface EncodedBody {
  json: Uint8Array;
  encoding: 'utf8' | 'base64';
}

export interface OriginResponse {
  status: number;
  headers: ResponseHeaders;
  /** The decompressed length, if the body was read to its end. */
  bytes: number | undefined;
  body: EncodedBody | undefined;
}

export interface Outcome {
  url: string;
  /** With its credentials, so that links can be resolved against it. */
  finalUrl?: string;
  response?: OriginResponse;
  error?: JobError;
  attempts: number;
  worker?: string;
  queuedMs?: number;
  durationMs?: number;
  race?: RaceEntry[];
}

/** The outcome of a job that ends without being run. */
export function unsentOutcome(job: Job, error: JobError): Outcome {
  return { url: showAddress(firstAddress(job)), error, attempts: 0 };
}

export function deadlineError({ settings }: Job): JobError {
  return {
    code: 'deadline',
    message: `The job did not finish within deadlineMs (${settings.deadlineMs}), which includes time in the queue.`,
  };
}

const QUOTE = 0x22;
const CLOSING_BRACE = 0x7d;
const NEWLINE = 0x0a;

/** The result as one line, newline included. `index` is left out for a job outside a batch. */
export function resultLine(job: Job, outcome: Outcome, index?: number): Buffer {
  const { response, finalUrl } = outcome;
  const body = job.settings.response === 'none' ? undefined : response?.body;
  const head = JSON.stringify({
    index,
    parent: job.parent,
    ref: job.ref,
    url: outcome.url,
    finalUrl: finalUrl && showAddress(finalUrl),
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
  if (!body) return Buffer.from(`${safeHead}\n`);
  // The body goes between the quotes of the empty string that ends the head.
  const bodyStart = Buffer.byteLength(safeHead) - 2;
  const bodyEnd = bodyStart + body.json.length;
  const line = Buffer.allocUnsafe(bodyEnd + 3);
  line.write(safeHead);
  line.set(body.json, bodyStart);
  line[bodyEnd] = QUOTE;
  line[bodyEnd + 1] = CLOSING_BRACE;
  line[bodyEnd + 2] = NEWLINE;
  return line;
}

/** JSON allows U+2028 and U+2029 in a string, but some line readers split on them. */
export function escapeLineSeparators(json: string): string {
  return json.replace(/[\u2028\u2029]/g, (separator) => `\\u${separator.charCodeAt(0).toString(16)}`);
}
