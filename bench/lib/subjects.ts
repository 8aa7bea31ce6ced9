// Each function runs one subject on one workload, checks every result, and returns fetches a second.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { type IncomingMessage, request } from 'node:http';
import { fileURLToPath } from 'node:url';
import { Child } from '../../scripts/lib/processes.js';
import { postAndRead } from './result-sink.js';
import { type Stage, SUBJECT_CORE } from './stage.js';
import { CONCURRENCY, checkResults, type Fetched, urlsOf, type Workload } from './workload.js';

/** All of a result but its body. */
const MAX_HEAD_BYTES = 640;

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
): Promise<{ rate: number; results: Iterable<Fetched & { durationMs: number }> }> {
  const { count, body } = workload;
  const { tookMs, results } = await postAndRead<Fetched & { durationMs: number }>(
    new URL(`${server}/v1/batches?stream=true${query}`),
    Buffer.from(urlsOf(workload).join('\n')),
    (count + 10) * (JSON.stringify(body).length + MAX_HEAD_BYTES),
  );
  checkResults(workload, results);
  return { rate: (count * 1000) / tookMs, results };
}

export function fetchyard(
  stage: Stage,
  workload: Workload,
  flags: readonly string[],
  cores = SUBJECT_CORE,
  main?: string,
): Promise<number> {
  return stage.withServer(
    flags,
    async ({ url }) => {
      await streamBatch(url, warmUpFor(workload));
      return (await streamBatch(url, workload)).rate;
    },
    cores,
    main,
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

/** Runs `work` with a peer that is a server. */
export async function withPeer<Result>(
  command: [script: string, ...args: string[]],
  work: (url: string) => Promise<Result>,
): Promise<Result> {
  const child = startPeer(...command);
  try {
    return await work(await child.until('it listens', () => child.stdout.trim()));
  } finally {
    await child.stop();
  }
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

export async function curl(stage: Stage, workload: Workload, flags = ''): Promise<number> {
  const [list, bodies, statuses] = ['curl.list', 'curl.out', 'curl.err'].map((name) =>
    stage.pathOf(name),
  ) as [string, string, string];
  writeFileSync(
    list,
    urlsOf(workload)
      .map((url) => `url = "${url}"\n`)
      .join(''),
  );
  const command = `curl -s --no-progress-meter ${flags} --cacert "$3" --parallel --parallel-max ${CONCURRENCY} -w '%{stderr}%{http_code} %{url}\\n' -K "$0" >"$1" 2>"$2"`;
  const startedAt = performance.now();
  await new Child([...SUBJECT_CORE, 'sh', '-c', command, list, bodies, statuses, stage.pathOf('ca.pem')])
    .exited;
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
