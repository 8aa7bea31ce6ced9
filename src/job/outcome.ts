// How a job ended.
import { showAddress } from './address.js';
import type { JobError } from './errors.js';
import { firstAddress, type Job, type Progress } from './job.js';
import type { RaceEntry, Redirect, ResponseHeaders } from './types.js';

export interface CompressedBody {
  coding: 'gzip' | 'br';
  bytes: Uint8Array;
}

/** A body as the bytes between the quotes of a JSON string, ready to be copied into a result. */
export interface EncodedBody {
  json: Uint8Array;
  encoding: 'utf8' | 'base64';
  /** The same text as it arrived, where that is worth storing instead. */
  compressed: CompressedBody | undefined;
}

export interface OriginResponse {
  status: number;
  headers: ResponseHeaders;
  /** The decompressed length, if the body was read to its end. */
  bytes: number | undefined;
  body: EncodedBody | undefined;
  /** A whole download, on the local disk. */
  download?: { path: string; sha256: string };
}

export interface Outcome {
  url: string;
  /** With its credentials, so that links can be resolved against it. */
  finalUrl?: string;
  redirects?: readonly Redirect[];
  response?: OriginResponse;
  error?: JobError;
  attempts: number;
  worker?: string;
  queuedMs?: number;
  durationMs?: number;
  race?: RaceEntry[];
  extracted?: Record<string, unknown>;
  file?: { name: string; sha256: string; bytes: number };
  /** If set, the job has not ended: it is to wait for its next try in the store. */
  progress?: Progress;
}

/** The outcome of a job that ends without being run. */
export function unsentOutcome(job: Job, error: JobError): Outcome {
  return { url: showAddress(firstAddress(job)), error, attempts: job.progress?.attempts ?? 0 };
}

export function deadlineError({ settings }: Job): JobError {
  return {
    code: 'deadline',
    message: `The job did not finish within deadlineMs (${settings.deadlineMs}), which includes time in the queue.`,
  };
}

export function decodeBody({ json, encoding }: Pick<EncodedBody, 'json' | 'encoding'>): Uint8Array {
  const literal = Buffer.from(json.buffer, json.byteOffset, json.length).toString();
  return encoding === 'base64' ? Buffer.from(literal, 'base64') : Buffer.from(JSON.parse(`"${literal}"`));
}
