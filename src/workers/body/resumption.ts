// Carrying on with a broken download, by RFC 9110's Range and If-Range.

import { readFileSync, statSync } from 'node:fs';
import { checkpointPathOf, type ResponseHeaders } from '../../job/index.js';
import { declaredLength } from '../http/response-headers.js';
import type { ExchangeRequest } from '../transport.js';

/** What a later response must share with the first, to be more of the same bytes. Older checkpoints have only the validator. */
export interface Representation {
  validator: string;
  coding?: string;
  length?: number | undefined;
}

/** Kept beside a partial file. */
export interface Checkpoint extends Representation {
  /** Without its query, which a signed URL changes each time. */
  resource: string;
  /** Those that are known to be on the disk. */
  bytes: number;
}

export function resourceOf({ origin, path }: ExchangeRequest): string {
  return origin + path.replace(/\?.*/, '');
}

export function mayResume({ method, headers }: ExchangeRequest): boolean {
  return method === 'GET' && headers.range === undefined;
}

/** None unless there is one that this request can use. */
export function readCheckpoint(path: string, request: ExchangeRequest): Checkpoint | undefined {
  try {
    const size = mayResume(request) ? statSync(path, { throwIfNoEntry: false })?.size : undefined;
    const checkpoint: Checkpoint | undefined =
      size && JSON.parse(readFileSync(checkpointPathOf(path), 'utf8'));
    return size && checkpoint?.resource === resourceOf(request) && checkpoint.bytes <= size
      ? checkpoint
      : undefined;
  } catch {
    // A crash can leave it missing or half written. If the disk is at fault, writing the file will say so.
    return undefined;
  }
}

/** None if a download of it could not be carried on. */
export function representationOf(headers: ResponseHeaders): Representation | undefined {
  const validator = validatorOf(headers);
  if (validator === undefined) return undefined;
  return { validator, coding: codingOf(headers), length: declaredLength(headers) };
}

function codingOf(headers: ResponseHeaders): string {
  return String(headers['content-encoding'] ?? 'identity').toLowerCase();
}

/** A weak ETag does not promise the same bytes, and then nor does the date. */
function validatorOf({ etag, 'last-modified': modified }: ResponseHeaders): string | undefined {
  const validator = (etag ?? modified) as string | undefined;
  return validator && /^(?!W\/)[\x20-\x7e]+$/.test(validator) ? validator : undefined;
}

/** The whole file's length, if a 206 carries on from the checkpoint, or from the start without one. */
export function lengthIfContinued(
  headers: ResponseHeaders,
  checkpoint: Checkpoint | undefined,
): number | undefined {
  const [, start, total] = /^bytes (\d+)-\d+\/(\d+)$/.exec(String(headers['content-range'])) ?? [];
  if (Number(start) !== (checkpoint?.bytes ?? 0)) return undefined;
  if (!checkpoint) return Number(total);
  const { validator, coding = codingOf(headers), length = Number(total) } = checkpoint;
  const said = (validator.startsWith('"') ? headers.etag : validatorOf(headers)) ?? validator;
  // A 206 need not repeat the coding (RFC 9110, 15.3.7), and then the length has to tell.
  const hasCoding =
    coding === codingOf(headers) || (!headers['content-encoding'] && checkpoint.length !== undefined);
  return said === validator && hasCoding && length === Number(total) ? length : undefined;
}
