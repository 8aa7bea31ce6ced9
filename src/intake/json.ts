import type { z } from 'zod';
import {
  envelopeSchema,
  exceedsBytes,
  hasHttpScheme,
  invalidInput,
  type JobSpec,
  jobSchema,
  type ListedJob,
  MAX_DOCUMENT_BYTES,
  MAX_JOB_BYTES,
  MAX_JSON_DEPTH,
  messageOf,
  parseBody,
  parseJobJson,
  Refusal,
  specOf,
  specOfUrl,
  validate,
} from '../job/index.js';
import { type Chunks, type Stage, through } from './chunks.js';
import { JsonScanner, jobTooLarge, type Layout, type Piece } from './json-scanner.js';
import type { RecordReader } from './records.js';
import { countLines } from './text.js';

const JOBS_A_GROUP = 2000;

export function jsonParser(layout: Layout, records: RecordReader): Stage<string, ListedJob[]> {
  const scanner = boundedScanner(layout);
  return {
    write: (chunk) => jobsOf(scanner.write(chunk), records),
    end: () => jobsOf(scanner.end(), records),
  };
}

/** The options can come after the jobs they apply to, so the jobs wait, as text, for the end. */
export async function readEnvelope(
  text: Chunks<string>,
): Promise<{ options: Omit<z.output<typeof envelopeSchema>, 'jobs'>; waiting: Piece[] }> {
  const waiting: Piece[] = [];
  const members = new Map<string, unknown>();
  for await (const pieces of through(text, boundedScanner('envelope'))) {
    for (const piece of pieces) {
      if (piece.member === undefined) waiting.push(piece);
      else {
        members.set(piece.member, parse(piece));
        validate(envelopeSchema, Object.fromEntries(members), 'The batch', piece.line);
      }
    }
  }
  return { options: validate(envelopeSchema, Object.fromEntries(members), 'The batch'), waiting };
}

export async function* readWaitingJobs(waiting: Piece[], records: RecordReader): AsyncIterable<ListedJob[]> {
  for (let at = 0; at < waiting.length; at += JOBS_A_GROUP)
    yield jobsOf(waiting.slice(at, at + JOBS_A_GROUP), records);
}

/** Reads text that should hold one job and nothing else. */
export function readOneJob(text: string, line?: number): JobSpec {
  // The scanner is here for its limit on depth, which shorter text cannot reach.
  if (text.length > 2 * MAX_JSON_DEPTH) new JsonScanner('values', line ?? 1).write(text);
  return specOfJson(parse({ text, line: line ?? 1 }), line);
}

function boundedScanner(layout: Layout): Stage<string, Piece[]> {
  const scanner = new JsonScanner(layout, 1);
  let bytes = 0;
  return {
    write(chunk) {
      bytes += Buffer.byteLength(chunk);
      if (layout === 'values' || bytes <= MAX_DOCUMENT_BYTES) return scanner.write(chunk);
      throw new Refusal(
        'too_large',
        'A JSON document is at most 64 MiB. Send a larger batch as NDJSON, one job a line.',
      );
    },
    end: () => scanner.end(),
  };
}

function jobsOf(pieces: Piece[], records: RecordReader): ListedJob[] {
  return pieces.map((piece) => {
    const { line } = piece;
    return {
      spec: records.takesJson
        ? records.specOfJson(parse(piece, parseBody), line)
        : specOfJson(parse(piece), line),
      line,
    };
  });
}

/** A job in a list has a line. */
function specOfJson(value: unknown, line: number | undefined): JobSpec {
  if (typeof value === 'string') return specOfUrl(value);
  try {
    return specOf(validate(jobSchema, value, 'The job', line));
  } catch (error) {
    const field = Object.entries(Object(value)).find(
      ([name, each]) => name === 'url' || (typeof each === 'string' && hasHttpScheme(each)),
    )?.[0];
    if (
      line === undefined ||
      field === undefined ||
      !messageOf(error).includes('The job has an unknown field')
    )
      throw error;
    throw invalidInput(
      `${messageOf(error)} If these are records, whose other fields are only data, add column=${'url' in Object(value) ? 'url' : field}.`,
    );
  }
}

function parse(
  { text, line }: Pick<Piece, 'text' | 'line'>,
  read: (json: string) => unknown = parseJobJson,
): unknown {
  if (exceedsBytes(text, MAX_JOB_BYTES)) throw jobTooLarge(line);
  try {
    return read(text);
  } catch (error) {
    // V8's message may quote the text around the fault, which could be a secret.
    const reason = messageOf(error).replace(/(?:, (?:\.\.\.)?"| in JSON at | at position).*/s, '');
    const position = Number(/position (\d+)/.exec(messageOf(error))?.[1] ?? 0);
    const advice = 'A job is a JSON object, or a URL in double quotes.';
    throw invalidInput(`Broken JSON: ${reason}. ${advice}`, line + countLines(text.slice(0, position)));
  }
}
