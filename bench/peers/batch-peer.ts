// One peer in a process of its own: it warms up, runs a workload, checks it, and prints its rate.
// Peers keep their results in memory, which is the least that a program using them could do.
import { readFileSync } from 'node:fs';
import { Agent, interceptors, request } from 'undici';
import { CONCURRENCY, checkResults, type Fetched, urlsOf, type Workload } from '../lib/workload.js';

const [name = '', file = '', redisPort] = process.argv.slice(2);
const [warmUp, workload] = JSON.parse(readFileSync(file, 'utf8')) as [Workload, Workload];
const isCompressed = workload.prefix.startsWith('https:');
const agent = isCompressed ? new Agent().compose(interceptors.decompress()) : new Agent();

type Peer = (urls: string[]) => Promise<Iterable<Fetched>>;

async function fetchOne(url: string): Promise<Fetched & { headers: unknown }> {
  const { statusCode, headers, body } = await request(url, {
    dispatcher: agent,
    headers: { 'accept-encoding': 'gzip' },
  });
  return { url, status: statusCode, headers, body: await body.text() };
}

async function pQueue(): Promise<Peer> {
  const { default: PQueue } = await import('p-queue');
  const queue = new PQueue({ concurrency: CONCURRENCY });
  return async (urls) => {
    const results: Fetched[] = [];
    for (const url of urls) {
      // Its README's way to keep a long list from piling up in the queue.
      if (queue.size >= 1000) await queue.onSizeLessThan(500);
      void queue.add(async () => results.push(await fetchOne(url)));
    }
    await queue.onIdle();
    return results;
  };
}

async function bullmq(): Promise<Peer> {
  const { Queue, Worker } = await import('bullmq');
  const connection = { host: '127.0.0.1', port: Number(redisPort) };
  const queue = new Queue<string>('fetches', { connection });
  const worker = new Worker<string, Fetched>('fetches', ({ data }) => fetchOne(data), {
    connection,
    concurrency: CONCURRENCY,
  });
  return async (urls) => {
    const results: Fetched[] = [];
    const finished = new Promise((resolve, reject) => {
      worker.removeAllListeners('completed').once('failed', (_job, error) => reject(error));
      worker.on('completed', (_job, result) => results.push(result) === urls.length && resolve(undefined));
    });
    for (let at = 0; at < urls.length; at += 1000) {
      await queue.addBulk(urls.slice(at, at + 1000).map((data) => ({ name: 'fetch', data })));
    }
    await finished;
    return results;
  };
}

const peers: Record<string, () => Promise<Peer>> = { 'p-queue': pQueue, bullmq };
const run = await (peers[name] as () => Promise<Peer>)();
await run(urlsOf(warmUp));
const urls = urlsOf(workload);
const startedAt = performance.now();
const results = await run(urls);
const rate = (urls.length * 1000) / (performance.now() - startedAt);
checkResults(workload, results);
process.stdout.write(String(rate), () => process.exit(0));
