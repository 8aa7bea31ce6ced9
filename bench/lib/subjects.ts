// Each function runs one subject on one workload, checks every result, and returns fetches a second.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { type IncomingMessage, request } from 'node:http';
import { fileURLToPath } from 'node:url';
import { Child } from '../../scripts/lib/processes.js';
import { type Stage, SUBJECT_CORE } from './stage.js';
import { CONCURRENCY, checkResults, type Fetched, urlsOf, type Workload } from './workload.js';

/** All subjects on Node first do this share of the work untimed, for the compiler's sake. */
export function warmUpFor(workload: Workload): Workload {
  return { ...workload, count: Math.min(10_000, workload.count / 10) };
}

export async function post(url: string, body: Buffer | string): Promise<IncomingMessage> {
  const [response] = await once(request(url, { method: 'POST' }).end(body), 'response');
  if (response.statusCode >= 300) throw new Error(`${url} answered ${response.statusCode}.`);
  return response;
}

/** From the first byte posted to the last result read. Parsing and checking come after the clock stops. */
export async function streamBatch(
  server: string,
  workload: Workload,
  query = '',
): Promise<{ rate: number; chunks: Buffer[] }> {
  const list = Buffer.from(urlsOf(workload).join('\n'));
  const startedAt = performance.now();
  const chunks: Buffer[] = [];
  const response = await post(`${server}/v1/batches?stream=true${query}`, list);
  await once(
    response.on('data', (chunk) => chunks.push(chunk)),
    'end',
  );
  const rate = (workload.count * 1000) / (performance.now() - startedAt);
  checkResults(workload, resultsIn(chunks));
  return { rate, chunks };
}

export function* resultsIn<Result = Fetched>(chunks: Buffer[]): Iterable<Result> {
  let pieces: Buffer[] = [];
  for (const chunk of chunks) {
    let start = 0;
    for (let end = chunk.indexOf('\n'); end >= 0; start = end + 1, end = chunk.indexOf('\n', start)) {
      const line = Buffer.concat([...pieces, chunk.subarray(start, end)]).toString();
      pieces = [];
      if (line !== '') yield JSON.parse(line);
    }
    pieces.push(chunk.subarray(start));
  }
}

export function fetchyard(
  stage: Stage,
  workload: Workload,
  flags: readonly string[],
  cores = SUBJECT_CORE,
): Promise<number> {
  return stage.withServer(
    flags,
    async ({ url }) => {
      await streamBatch(url, warmUpFor(workload));
      return (await streamBatch(url, workload)).rate;
    },
    cores,
  );
}

export function startPeer(script: string, ...args: string[]): Child {
  return new Child([
    ...SUBJECT_CORE,
    process.execPath,
    fileURLToPath(new URL(`../peers/${script}.js`, import.meta.url)),
    ...args,
  ]);
}

export async function peer(stage: Stage, name: string, workload: Workload, redisPort = 0): Promise<number> {
  const file = stage.pathOf('workload.json');
  writeFileSync(file, JSON.stringify([warmUpFor(workload), workload]));
  const child = startPeer('batch-peer', name, file, String(redisPort));
  if ((await child.exited) !== 0) throw new Error(`${name} failed:\n${child.stderr}`);
  return Number(child.stdout);
}

export function bullmq(stage: Stage, workload: Workload): Promise<number> {
  return stage.withRedis((port) => peer(stage, 'bullmq', workload, port));
}

export async function curl(stage: Stage, workload: Workload): Promise<number> {
  const [list, bodies, statuses] = ['curl.list', 'curl.out', 'curl.err'].map((name) =>
    stage.pathOf(name),
  ) as [string, string, string];
  writeFileSync(
    list,
    urlsOf(workload)
      .map((url) => `url = "${url}"\n`)
      .join(''),
  );
  const command = `curl -s --no-progress-meter --parallel --parallel-max ${CONCURRENCY} -w '%{stderr}%{http_code} %{url}\\n' -K "$0" >"$1" 2>"$2"`;
  const startedAt = performance.now();
  await new Child([...SUBJECT_CORE, 'sh', '-c', command, list, bodies, statuses]).exited;
  const rate = (workload.count * 1000) / (performance.now() - startedAt);
  const [all, { length }] = [readFileSync(bodies), workload.body];
  const results = readFileSync(statuses, 'utf8')
    .trim()
    .split('\n')
    .map((line, n) => ({
      status: Number(line.slice(0, 3)),
      url: line.slice(4),
      body: all.toString('utf8', n * length, (n + 1) * length),
    }));
  checkResults(workload, results);
  return rate;
}
