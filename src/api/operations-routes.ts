import { z } from 'zod';
import { closedObject, flag, MAX_WORKERS, Refusal, wholeNumber } from '../job/index.js';
import { readJsonBody } from './request-body.js';
import { type ApiContext, idOf, json, queryOf, type Route, sendJson } from './route.js';
import { hostSchema, poolSchema, statsSchema } from './schemas.js';

const resizeBody = closedObject({ workers: wholeNumber(1, MAX_WORKERS) });
const hostsQuery = closedObject({ limit: wholeNumber(1, 1000).default(50) });
/** Not closed, since this route once ignored its query. */
const statsQuery = z.object({
  history: flag().default(false).describe('Add the readings of the last 15 minutes.'),
});
const healthy = json('It is.', z.object({ status: z.literal('ok') }));

export function operationsRoutes(context: ApiContext): Route[] {
  const { balancer, batches, metrics } = context;
  return [
    {
      method: 'get',
      path: '/v1/pools',
      id: 'listPools',
      summary: "Each worker's load and health, on this node.",
      responses: { 200: json('The pools.', z.object({ pools: z.array(poolSchema) })) },
      handle: (_request, response) => sendJson(response, { pools: balancer.pools() }),
    },
    {
      method: 'patch',
      path: '/v1/pools/:name',
      id: 'resizePool',
      summary: 'Resize a pool on this node, until it restarts. Workers that go finish their requests first.',
      body: { 'application/json': resizeBody },
      responses: { 200: json('The pool.', poolSchema) },
      async handle(request, response) {
        const { workers } = await readJsonBody(context, request, resizeBody, '{"workers": N}');
        sendJson(response, balancer.resizePool(String(request.params.name), workers));
      },
    },
    {
      method: 'get',
      path: '/v1/hosts',
      id: 'listHosts',
      summary: 'The busiest hosts on this node, and why they wait.',
      query: hostsQuery,
      responses: { 200: json('The hosts.', z.object({ hosts: z.array(hostSchema) })) },
      async handle(request, response) {
        sendJson(response, { hosts: await batches.busiestHosts(queryOf(request, hostsQuery).limit) });
      },
    },
    {
      method: 'get',
      path: '/v1/batches/:id/hosts',
      id: 'listBatchHosts',
      summary: 'The hosts that a batch has the most jobs left for, and why they wait on this node.',
      query: hostsQuery,
      responses: { 200: json('The hosts.', z.object({ hosts: z.array(hostSchema) })) },
      async handle(request, response) {
        sendJson(response, {
          hosts: await batches.hostsOf(idOf(request), queryOf(request, hostsQuery).limit),
        });
      },
    },
    {
      method: 'get',
      path: '/v1/stats',
      id: 'getStats',
      summary: "This node's running totals, as the dashboard draws them.",
      query: statsQuery,
      responses: { 200: json('The totals.', statsSchema) },
      handle: async (request, response) =>
        sendJson(response, await metrics.stats(queryOf(request, statsQuery).history)),
    },
    {
      method: 'get',
      path: '/metrics',
      id: 'getMetrics',
      summary: 'Prometheus metrics.',
      responses: {
        200: { description: 'The text exposition format.', content: { 'text/plain': undefined } },
      },
      handle: async (_request, response) =>
        void response.setHeader('content-type', metrics.contentType).end(await metrics.render()),
    },
    {
      method: 'get',
      path: '/healthz',
      id: 'isAlive',
      summary: 'Whether the process is alive.',
      isOpen: true,
      responses: { 200: healthy },
      handle: (_request, response) => sendJson(response, { status: 'ok' }),
    },
    {
      method: 'get',
      path: '/readyz',
      id: 'isReady',
      summary:
        'Whether it takes new work. It is a 503 while draining, or while the store is full or out of reach.',
      isOpen: true,
      responses: { 200: healthy },
      handle(_request, response) {
        const { refusal } = batches;
        // Anyone may ask, so the answer gives the kind of trouble and no more.
        if (refusal) throw notReady(refusal);
        sendJson(response, { status: 'ok' });
      },
    },
  ];
}

function notReady(refusal: unknown): Refusal {
  const code = refusal instanceof Refusal ? refusal.code : 'store_unavailable';
  return new Refusal(
    code === 'draining' ? code : 'store_unavailable',
    `Not ready: ${code.replace('_', ' ')}.`,
  );
}
