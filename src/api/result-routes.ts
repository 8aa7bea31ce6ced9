import { pipeline } from 'node:stream/promises';
import type { Request, Response } from 'express';
import parseRange from 'range-parser';
import type { z } from 'zod';
import type { ResultLine } from '../batches/index.js';
import {
  bodyOfLine,
  COMMA_LISTS,
  closedObject,
  fieldsSchema,
  flag,
  headOfLine,
  invalidInput,
  MAX_BATCH_JOBS,
  oneOf,
  Refusal,
  text,
  wholeNumber,
} from '../job/index.js';
import type { ByteRange, ResultKind } from '../store/index.js';
import { sendArchive } from './archive.js';
import { type FormatName, formatOf } from './result-formats.js';
import { streamResults } from './result-stream.js';
import { type ApiContext, idOf, json, queryOf, type Route } from './route.js';
import { resultSchema } from './schemas.js';

/** A body is a stranger's. Each of these alone would keep a browser from running it. */
const INERT = {
  'content-type': 'application/octet-stream',
  'content-security-policy': "sandbox; default-src 'none'",
};

export function kindsOf(...kinds: ResultKind[]): z.ZodString {
  const kind = `(?:${kinds.join('|')})`;
  const error = `${kinds.join(', ')}, or several with commas`;
  return text()
    .regex(new RegExp(`^${kind}(?:,${kind})*$`), { error })
    .register(COMMA_LISTS);
}

/** How results are shown, wherever they are read. */
export const resultView = {
  order: oneOf(['completion', 'input']).optional(),
  only: kindsOf('succeeded', 'failed', 'cancelled').optional(),
  format: oneOf(['ndjson', 'csv', 'tar']).optional(),
  fields: fieldsSchema.optional(),
};

const resultsQuery = closedObject({
  after: wholeNumber(0, 2 * MAX_BATCH_JOBS)
    .default(0)
    .describe('Resume behind the result with this seq.'),
  follow: flag().default(true).describe('Wait for results until the batch ends.'),
  limit: wholeNumber(1, MAX_BATCH_JOBS).optional().describe('Stop after this many results.'),
  ...resultView,
});

/** @param lastEventId From a reader of server-sent events. */
export async function sendResults(
  context: ApiContext,
  response: Response,
  id: string,
  {
    format = 'ndjson',
    order = 'completion',
    only,
    follow,
    after,
    fields,
    limit,
  }: Omit<z.output<typeof resultsQuery>, 'format'> & { format?: FormatName | 'tar' },
  lastEventId?: string,
): Promise<void> {
  const reader = await context.batches.read(id, {
    after: lastEventId ? Number(lastEventId) : after,
    follow,
    limit,
    order,
    only: only?.split(',') as ResultKind[] | undefined,
  });
  if (lastEventId && reader.isAtEnd) return void response.status(204).end();
  if (format === 'tar') return sendArchive(context, response, id, reader);
  if (format === 'csv') response.attachment(`${id}.csv`);
  await streamResults(context, response, reader, formatOf(format, { fields, columns: reader.columns }));
}

export function resultRoutes(context: ApiContext): Route[] {
  const { batches } = context;

  function resultOf(request: Request): Promise<ResultLine> {
    const index = String(request.params.index);
    if (!/^\d{1,9}$/.test(index))
      throw invalidInput("The index must be a job's number in its batch, from 0.");
    return batches.result(idOf(request), Number(index));
  }

  return [
    {
      method: 'get',
      path: '/v1/batches/:id/results',
      id: 'readResults',
      summary:
        'Read results, following the batch until it ends. A stream that is cut short never ends cleanly.',
      query: resultsQuery,
      headers: { 'Last-Event-ID': 'For server-sent events: takes the place of after.' },
      responses: {
        200: {
          description: 'A result on each line. Empty lines are heartbeats.',
          content: {
            'application/x-ndjson': resultSchema,
            'text/csv': undefined,
            'text/event-stream': undefined,
            'application/x-tar': undefined,
          },
        },
        204: { description: 'For server-sent events: the last event has been read, so do not reconnect.' },
      },
      async handle(request, response) {
        const query = queryOf(request, resultsQuery);
        const isEvents = !query.format && request.headers.accept?.includes('text/event-stream');
        const lastEventId = isEvents ? request.get('last-event-id') : undefined;
        if (lastEventId && !/^\d{1,8}$/.test(lastEventId))
          throw invalidInput('Last-Event-ID must be the id of an event.');
        await sendResults(
          context,
          response,
          idOf(request),
          isEvents ? { ...query, format: 'sse' } : query,
          lastEventId,
        );
      },
    },
    {
      method: 'get',
      path: '/v1/batches/:id/results/:index',
      id: 'getResult',
      summary: "Read one job's result.",
      responses: { 200: json('The result.', resultSchema) },
      async handle(request, response) {
        const chunks = formatOf('ndjson', {}).encode([await resultOf(request)]);
        await pipeline(chunks, response.type('json'));
      },
    },
    {
      method: 'get',
      path: '/v1/batches/:id/results/:index/body',
      id: 'getBody',
      summary: "Read a result's body or file, as bytes.",
      headers: { Range: 'One range of bytes.' },
      responses: {
        200: { description: 'The body.', content: { 'application/octet-stream': undefined } },
        206: { description: 'The range.', content: { 'application/octet-stream': undefined } },
        416: { description: 'The range lies beyond the body.' },
      },
      async handle(request, response) {
        const { seq, line } = await resultOf(request);
        const result = headOfLine(line);
        const body = bodyOfLine(line);
        if (!body && result.file === undefined) throw new Refusal('not_found', 'That result has no body.');
        const [size, etag] = [body?.length ?? result.bytes ?? 0, `"${result.sha256 ?? seq}"`];
        const range =
          (request.get('if-range') ?? etag) === etag ? rangeOf(request.headers.range, size) : undefined;
        if (range === 'beyond')
          return void response.status(416).set('content-range', `bytes */${size}`).end();
        const { start, end } = range ?? { start: 0, end: size - 1 };
        const isHead = request.method === 'HEAD';
        const content = isHead
          ? []
          : body
            ? [body.subarray(start, end + 1)]
            : await batches.openFile(idOf(request), result, range);
        if (range) response.set('content-range', `bytes ${start}-${end}/${size}`);
        response.attachment(result.file).writeHead(range ? 206 : 200, {
          ...INERT,
          etag,
          'accept-ranges': 'bytes',
          'content-length': end + 1 - start,
        });
        await pipeline(content, response);
      },
    },
  ];
}

/** Several ranges, like a malformed one, get the whole body. */
function rangeOf(header: string | undefined, size: number): ByteRange | 'beyond' | undefined {
  const ranges = header?.startsWith('bytes=') ? parseRange(size, header) : -2;
  if (typeof ranges === 'number') return ranges === -1 ? 'beyond' : undefined;
  return ranges.length === 1 ? ranges[0] : undefined;
}
