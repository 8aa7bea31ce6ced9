// BullMQ behind Express, as a backend developer would write it: a route that adds a job, and a worker that fetches.
import { Queue, Worker } from 'bullmq';
import express from 'express';
import { request } from 'undici';
import { CONCURRENCY } from '../lib/workload.js';

const connection = { host: '127.0.0.1', port: Number(process.argv[2]) };
const queue = new Queue<string>('fetches', { connection });
const stats = { succeeded: 0, failed: 0 };

async function fetchOne({ data }: { data: string }): Promise<object> {
  const { statusCode, headers, body } = await request(data);
  if (statusCode !== 200) throw new Error(`${data} answered ${statusCode}.`);
  return { status: statusCode, headers, body: await body.text() };
}

new Worker('fetches', fetchOne, { connection, concurrency: CONCURRENCY })
  .on('completed', () => stats.succeeded++)
  .on('failed', () => stats.failed++);

const server = express()
  .post('/v1/batches', express.json(), async ({ body }, response) => {
    response.status(202).json({ id: (await queue.add('fetch', body[0])).id });
  })
  .get('/v1/batches/:id/results/0', async ({ params }, response) => {
    response.json((await queue.getJob(params.id))?.returnvalue);
  })
  .get('/v1/stats', (_request, response) => void response.json(stats))
  .listen(0, '127.0.0.1', () => console.log(`http://127.0.0.1:${Object(server.address()).port}`));
