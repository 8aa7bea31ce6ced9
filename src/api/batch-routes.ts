import type { Request, Response } from 'express';
import { z } from 'zod';
import { batchTooLarge, type ListOptions, readList } from '../intake/index.js';
import {
  BATCH_STATES,
  type BatchStatus,
  batchLabels,
  batchOptions,
  charsetOption,
  closedObject,
  envelopeSchema,
  flag,
  invalidInput,
  jobSchema,
  listOf,
  MAX_BATCH_BYTES,
  oneOf,
  queryOptions,
  text,
  wholeNumber,
} from '../job/index.js';
import type { ResultKind } from '../store/index.js';
import { sendDryRun } from './dry-run.js';
import { readJsonBody, streamBody } from './request-body.js';
import { kindsOf, resultView, sendResults } from './result-routes.js';
import {
  type ApiContext,
  idOf,
  json,
  QUERY_HEADER,
  queryOf,
  queryReader,
  type Route,
  sendJson,
} from './route.js';
import { batchSchema, dryRunLineSchema, resultSchema } from './schemas.js';

const IDEMPOTENCY_HEADER = {
  'Idempotency-Key': 'A repeat returns the first batch. Other jobs under the same key are a 409.',
};

const submitQuery = closedObject({
  stream: flag().describe('Answer with the results as they complete.'),
  dryRun: flag().describe('Answer with the jobs as they were understood, and run nothing.'),
  charset: charsetOption,
  ...batchOptions,
  ...resultView,
  ...queryOptions,
}).partial();
type SubmitQuery = z.output<typeof submitQuery>;

const listQuery = closedObject({
  state: listOf(oneOf(BATCH_STATES)).optional().describe('Only batches in these states.'),
  name: batchLabels.name.optional().describe('Only batches with exactly this name.'),
  limit: wholeNumber(1, 1000).default(50),
  cursor: text()
    .regex(/^\d{1,15}-\d{1,15}$/, { error: 'the "next" of an earlier page' })
    .optional(),
});

const labelsBody = closedObject(batchLabels).partial();

const retryQuery = closedObject({ only: kindsOf('failed', 'cancelled').default('failed') });

export function batchRoutes(context: ApiContext): Route[] {
  const { batches } = context;
  const submitQueryOf = queryReader(submitQuery, submissionOf);

  function accepted(response: Response, batch: BatchStatus): Response {
    context.onAccepted(batch);
    return response.setHeader('location', `/v1/batches/${batch.id}`);
  }

  function action(name: string, summary: string, act: (id: string) => Promise<BatchStatus>): Route {
    return {
      method: 'post',
      path: `/v1/batches/:id/${name}`,
      id: `${name}Batch`,
      summary,
      responses: { 200: json("The batch's status.", batchSchema) },
      handle: async (request, response) => sendJson(response, await act(idOf(request))),
    };
  }

  return [
    {
      method: 'post',
      path: '/v1/batches',
      id: 'submitBatch',
      summary: 'Store a batch, whole or not at all. The content decides its format, and it may be gzipped.',
      query: submitQuery,
      headers: {
        ...IDEMPOTENCY_HEADER,
        [QUERY_HEADER]: "More of the query, for secrets that must stay out of a proxy's log.",
      },
      body: {
        'application/json': z.union([z.array(z.union([z.string(), jobSchema])), envelopeSchema]),
        'application/x-ndjson': jobSchema,
        'text/plain': undefined,
        'text/csv': undefined,
        'application/xml': undefined,
        'multipart/form-data': z.object({ file: z.file() }),
        'application/vnd.openxmlformats-officedocument.spreadsheetml.sheet': undefined,
      },
      responses: {
        202: json('Stored. Location names the batch.', batchSchema),
        200: {
          description: 'With stream, a result on each line. With dryRun, a job on each line.',
          content: {
            'application/x-ndjson': z.union([resultSchema, dryRunLineSchema]),
            'text/csv': undefined,
            'application/x-tar': undefined,
          },
        },
      },
      async handle(request, response) {
        const { stream, dryRun, view, listOptions } = submitQueryOf(request);
        const idempotencyKey = idempotencyKeyOf(request);
        if (Number(request.headers['content-length']) > MAX_BATCH_BYTES) throw batchTooLarge();
        if (!dryRun) batches.checkAccepting();
        const upload = { bytes: streamBody(context, request), contentType: request.headers['content-type'] };
        const list = await readList(upload, listOptions);
        if (dryRun) return sendDryRun(context, response, list);
        const batch = await batches.submit(list, idempotencyKey);
        if (!stream) return sendJson(accepted(response, batch), batch, 202);
        await sendResults(context, accepted(response, batch), batch.id, {
          after: 0,
          follow: true,
          ...view,
        });
      },
    },
    {
      method: 'get',
      path: '/v1/batches',
      id: 'listBatches',
      summary: 'List batches, newest first.',
      query: listQuery,
      responses: {
        200: json(
          'A page. Pass next as cursor for more.',
          z.object({ batches: z.array(batchSchema), next: z.string().optional() }),
        ),
      },
      async handle(request, response) {
        const { state, name, limit, cursor } = queryOf(request, listQuery);
        sendJson(
          response,
          await batches.list(
            { states: [...new Set(state?.length ? state : BATCH_STATES)], name: name || undefined },
            limit,
            cursor,
          ),
        );
      },
    },
    {
      method: 'get',
      path: '/v1/batches/:id',
      id: 'getBatch',
      summary: "Read a batch's status.",
      responses: { 200: json("The batch's status.", batchSchema) },
      handle: async (request, response) => sendJson(response, await batches.status(idOf(request))),
    },
    {
      method: 'patch',
      path: '/v1/batches/:id',
      id: 'updateBatch',
      summary: "Change a batch's name or priority. An empty name removes it.",
      body: { 'application/json': labelsBody },
      responses: { 200: json("The batch's status.", batchSchema) },
      async handle(request, response) {
        const labels = await readJsonBody(context, request, labelsBody, '{"priority": "high"}');
        sendJson(response, await batches.relabel(idOf(request), labels));
      },
    },
    {
      method: 'delete',
      path: '/v1/batches/:id',
      id: 'deleteBatch',
      summary: 'Cancel a batch and remove it with its results.',
      responses: { 204: { description: 'Deleted.' } },
      async handle(request, response) {
        await batches.delete(idOf(request));
        response.status(204).end();
      },
    },
    action('pause', 'Start no more of its requests. Those in flight finish.', (id) =>
      batches.setPaused(id, true),
    ),
    action('resume', 'Carry on after a pause.', (id) => batches.setPaused(id, false)),
    action('cancel', 'Abort what runs, and give every unfinished job a cancelled result.', (id) =>
      batches.cancel(id),
    ),
    {
      method: 'post',
      path: '/v1/batches/:id/retry',
      id: 'retryBatch',
      summary: 'Make a new batch of the jobs that failed.',
      query: retryQuery,
      headers: IDEMPOTENCY_HEADER,
      responses: { 202: json('The new batch.', batchSchema) },
      async handle(request, response) {
        const kinds = queryOf(request, retryQuery).only.split(',') as ResultKind[];
        const batch = await batches.retry(idOf(request), kinds, idempotencyKeyOf(request));
        sendJson(accepted(response, batch), batch, 202);
      },
    },
  ];
}

/** A submission's query, sorted by what each part is for. */
function submissionOf(query: SubmitQuery): Pick<SubmitQuery, 'stream' | 'dryRun'> & {
  view: Pick<SubmitQuery, keyof typeof resultView>;
  listOptions: ListOptions;
} {
  const { stream, dryRun, order, only, format, fields, charset, ...rest } = query;
  const { column, keepColumns, template, callbackUrl, resultsUrl, name, priority, ...defaults } = rest;
  if (!stream && (order ?? only ?? format ?? fields))
    throw invalidInput(
      'order, only, format and fields shape the results. Add stream=true, or give them when reading.',
    );
  return {
    stream,
    dryRun,
    view: { order, only, format, fields },
    listOptions: {
      column,
      keepColumns,
      template,
      charset,
      defaults,
      callbackUrl,
      resultsUrl,
      name,
      priority,
    },
  };
}

function idempotencyKeyOf(request: Request): string | undefined {
  const key = request.get('idempotency-key');
  if (key === undefined || /^[\x20-\x7e]{1,255}$/.test(key)) return key;
  throw invalidInput('Idempotency-Key must be 1 to 255 characters of printable ASCII.');
}
