import type { Request, Response } from 'express';
import { z } from 'zod';
import type { ReplyChannel } from '../balancer/index.js';
import { draining, isWorthReading } from '../batches/index.js';
import { readOneJob } from '../intake/index.js';
import {
  BATCH_ONLY,
  checkRunnable,
  closedObject,
  hasHttpScheme,
  invalidInput,
  type Job,
  jobOf,
  jobSchema,
  KiB,
  mergeOptions,
  type Outcome,
  queryOptions,
  resultLine,
  settingsOf,
  sizeOf,
  specOfUrl,
} from '../job/index.js';
import { sendProblem } from './problems.js';
import { readSmallBody } from './request-body.js';
import { type ApiContext, json, queryReader, type Route } from './route.js';
import { resultSchema } from './schemas.js';

const CALLER_DEADLINE_MS = 60_000;
/** A smaller result fits the socket's own buffer, and so never waits in ours. */
const LARGE_RESULT_BYTES = 64 * KiB;

const query = closedObject(queryOptions)
  .omit({ next: true, expand: true, runAt: true, delayMs: true })
  .partial();

/** @param waiting The callers who wait for a result, so that a shutdown can end their jobs. */
export function fetchRoute(context: ApiContext, waiting: Set<ReplyChannel>): Route {
  const { balancer, batches, metrics } = context;
  const forCallers = { ...context.defaults };
  for (const option of BATCH_ONLY) delete forCallers[option];
  if (forCallers.response === 'file') {
    delete forCallers.response;
    delete forCallers.maxBodyBytes;
  }
  const defaults = mergeOptions({ deadlineMs: CALLER_DEADLINE_MS }, forCallers);
  const settingsFor = queryReader(query, (options) => settingsOf(mergeOptions(defaults, options)));

  function jobIn(request: Request, body: string): Job {
    if (body === '')
      throw invalidInput('The body is empty. Send a job, such as {"url": "https://example.com"}.');
    if (body.startsWith('[')) throw invalidInput('This takes one job. For a list, POST to /v1/batches.');
    const base = settingsFor(request);
    const job = jobOf(hasHttpScheme(body) && !body.includes('\n') ? specOfUrl(body) : readOneJob(body), base);
    const { options, response, chains } = job.settings;
    // An empty list of children asks for nothing.
    const misplaced = BATCH_ONLY.find(
      (name) => options[name] !== undefined && (chains || name !== 'children'),
    );
    if (misplaced) throw invalidInput(`${misplaced} only works in a batch. POST the job to /v1/batches.`);
    if (response === 'file')
      throw invalidInput('Files are only kept for a batch. POST the job to /v1/batches.');
    checkRunnable(job, context.offerings);
    return job;
  }

  function answer(response: Response, job: Job, outcome: Outcome): void {
    const line = resultLine(job, outcome);
    const size = sizeOf(line);
    if (size > LARGE_RESULT_BYTES) {
      balancer.countUndelivered(size);
      response.once('close', () => balancer.countUndelivered(-size));
      response.setTimeout(context.settings.stallTimeoutMs, () => response.destroy());
    }
    response.writeHead(200, ['content-type', 'application/json', 'content-length', String(size)]);
    for (const piece of line.slice(0, -1)) response.write(piece);
    response.end(line.at(-1));
  }

  return {
    method: 'post',
    path: '/v1/fetch',
    id: 'fetch',
    summary: 'Run one job and wait for its result. Nothing is stored, and hanging up cancels it.',
    query,
    body: { 'application/json': z.union([z.string(), jobSchema]) },
    responses: { 200: json('The result, whatever the origin did.', resultSchema) },
    async handle(request, response) {
      const job = jobIn(request, await readSmallBody(context, request));
      if (batches.isDraining) throw draining();
      if (request.socket.destroyed) return;
      const reply = balancer.submitForCaller(job);
      metrics.jobsAccepted(1);
      waiting.add(reply);
      response.on('close', () => reply.cancel());
      const conclude = (outcome: Outcome): void => {
        waiting.delete(reply);
        metrics.jobCompleted(job.settings.pool, outcome.error?.code);
        if (outcome.error?.code === 'cancelled') sendProblem(context, request, response, draining());
        else if (!request.socket.destroyed) answer(response, job, outcome);
      };
      reply.receive((outcome) => {
        if (!isWorthReading(job, outcome)) conclude(outcome);
        else
          context.readers
            .read({ job, index: undefined, outcome }, request.socket)
            .then(({ extracted, error }) =>
              conclude({ ...outcome, extracted, error: outcome.error ?? error }),
            )
            .catch((error: unknown) => sendProblem(context, request, response, error));
      });
    },
  };
}
