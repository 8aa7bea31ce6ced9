import { isUtf8 } from 'node:buffer';
import type { IncomingMessage } from 'node:http';
import type { z } from 'zod';
import type { Timer } from '../base/index.js';
import { invalidInput, MAX_JOB_BYTES, Refusal, validate } from '../job/index.js';
import type { ApiContext } from './route.js';

/** Reads a body of at most one job's size, which has `stallTimeoutMs` in all to arrive. */
export function readSmallBody({ clock, settings }: ApiContext, request: IncomingMessage): Promise<string> {
  checkEncoding(request, ['identity']);
  if (Number(request.headers['content-length']) > MAX_JOB_BYTES) throw tooLarge();
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let length = 0;
    const fail = (error: Error): void => {
      timer.cancel();
      reject(error);
    };
    const timer = clock.at(clock.now() + settings.stallTimeoutMs, () =>
      fail(stalled(settings.stallTimeoutMs)),
    );
    request.on('data', (chunk: Buffer) => {
      length += chunk.length;
      if (length > MAX_JOB_BYTES) fail(tooLarge());
      else chunks.push(chunk);
    });
    request.on('error', fail);
    request.on('end', () => {
      timer.cancel();
      const body = chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks);
      if (isUtf8(body)) resolve(body.toString().trim());
      else reject(invalidInput('The body is not UTF-8 text. Send one job, as JSON.'));
    });
  });
}

/** @param example What to suggest if the body is not JSON. */
export async function readJsonBody<Schema extends z.ZodType>(
  context: ApiContext,
  request: IncomingMessage,
  schema: Schema,
  example: string,
): Promise<z.output<Schema>> {
  const text = await readSmallBody(context, request);
  let body: unknown;
  try {
    body = JSON.parse(text);
  } catch {
    throw invalidInput(`The body is not JSON. Send ${example}.`);
  }
  return validate(schema, body, 'The body');
}

/** The body as it arrives. It may take any time in all, but not `stallTimeoutMs` between one chunk and the next. */
export function streamBody({ clock, settings }: ApiContext, request: IncomingMessage): AsyncIterable<Buffer> {
  // The content itself says whether it is gzipped.
  checkEncoding(request, ['identity', 'gzip', 'x-gzip']);
  let failure: unknown;
  let onChange: (() => void) | undefined;
  const wake = (): void => onChange?.();
  const fail = (error: unknown): void => {
    failure = error;
    wake();
  };
  // Not the stream's own iterator, whose set-up is a large part of reading a short list.
  request.on('readable', wake).on('end', wake).on('error', fail);

  async function next(): Promise<IteratorResult<Buffer>> {
    let timer: Timer | undefined;
    try {
      for (;;) {
        if (failure) throw failure;
        const value: Buffer | null = request.read();
        if (value) return { value };
        if (request.complete) return { value, done: true };
        timer ??= clock.at(clock.now() + settings.stallTimeoutMs, () =>
          fail(stalled(settings.stallTimeoutMs)),
        );
        await new Promise<void>((resolve) => {
          onChange = resolve;
        });
      }
    } finally {
      timer?.cancel();
    }
  }
  return { [Symbol.asyncIterator]: () => ({ next }) };
}

function checkEncoding({ headers }: IncomingMessage, known: readonly string[]): void {
  const encoding = headers['content-encoding'];
  if (encoding === undefined || known.includes(encoding.toLowerCase())) return;
  const message = `Content-Encoding "${encoding}" is not supported here. Use one of: ${known.join(', ')}.`;
  throw new Refusal('unsupported_encoding', message);
}

function tooLarge(): Refusal {
  return new Refusal('too_large', 'This body is at most 1 MiB. For many jobs, POST to /v1/batches.');
}

function stalled(timeoutMs: number): Refusal {
  return new Refusal(
    'request_timeout',
    `The body did not arrive within server.stallTimeoutMs (${timeoutMs}).`,
  );
}
