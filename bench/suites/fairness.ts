import { rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { setTimeout as delay } from 'node:timers/promises';
import { listen } from '../../scripts/lib/listen.js';
import { startServer } from '../../scripts/lib/processes.js';
import { Fetchyard } from '../../src/client/client.js';
import { quantile, type Report } from '../lib/report.js';
import { cpuSeconds, type Stage, SUBJECT_CORE } from '../lib/stage.js';
import { post, streamBatch } from '../lib/subjects.js';
import { withTimedOrigin } from '../lib/timed-origin.js';
import { urlsOf } from '../lib/workload.js';

async function timed(work: () => Promise<unknown>): Promise<number> {
  const startedAt = performance.now();
  await work();
  return performance.now() - startedAt;
}

export async function latecomers(stage: Stage, report: Report): Promise<void> {
  const figures = await report.measureTogether(
    'Beside 100,000 URLs over 3,000 hosts that take 1 s, the worst of ten (ms)',
    () =>
      withTimedOrigin(
        () => 1000,
        ({ workload }) =>
          stage.withServer([], async (server) => {
            const client = new Fetchyard(server);
            await client.submit(urlsOf(workload(100_000, 3000)));
            const worst = { '10 URLs, on hosts as slow': 0, '/v1/fetch': 0 };
            for (let round = 0; round < 10; round++) {
              const few = workload(10, 10);
              few.prefix = few.prefix.replace('{host}', `{host}-${round}`);
              const [batchMs, fetchMs] = await Promise.all([
                timed(() => streamBatch(server.url, few)),
                timed(async () => {
                  if (!(await client.fetch(stage.workload('small', 1).prefix)).ok)
                    throw new Error('/v1/fetch failed.');
                }),
              ]);
              worst['10 URLs, on hosts as slow'] = Math.max(worst['10 URLs, on hosts as slow'], batchMs);
              worst['/v1/fetch'] = Math.max(worst['/v1/fetch'], fetchMs);
              await delay(330);
            }
            return worst;
          }),
      ),
    1,
  );
  report.atMost('10 URLs', figures['10 URLs, on hosts as slow'], 1500);
  report.atMost('/v1/fetch', figures['/v1/fetch'], 400);
}

export async function waiting(stage: Stage, report: Report): Promise<void> {
  const paused = await listen(
    createServer((_, response) => response.writeHead(429, { 'retry-after': '3600' }).end()),
  );
  const flags = ['--port', '0', '--allow-private', '--data', stage.pathOf('waiting')];
  const postOne = async (server: string): Promise<unknown> =>
    (await post(`${server}/v1/batches`, `${paused.url}/\n`)).resume();

  async function look(server: Awaited<ReturnType<typeof startServer>>): Promise<number[]> {
    const times: number[] = [];
    for (let n = 0; n < 500; n++) times.push(await timed(() => postOne(server.url)));
    const before = cpuSeconds(server);
    await delay(3000);
    const idleShare = (cpuSeconds(server) - before) / 3;
    await server.stop();
    let restarted = server;
    const restartMs = await timed(async () => {
      restarted = await startServer(flags, {}, SUBJECT_CORE);
      await streamBatch(restarted.url, stage.workload('small', 1));
    });
    await restarted.stop();
    return [quantile(times, 0.5), idleShare * 100, restartMs];
  }
  async function afterPosting(count: number): Promise<number[]> {
    const server = await startServer(flags, {}, SUBJECT_CORE);
    await Promise.all(
      Array.from({ length: 20 }, async () => {
        for (let n = 0; n < count / 20; n++) await postOne(server.url);
      }),
    );
    return look(server);
  }

  const figures = await report
    .measureTogether(
      'One-job batches that wait on a paused host',
      async () => {
        const [fewPost = 0, , fewRestart = 0] = await afterPosting(3000);
        const [manyPost = 0, idle = 0, manyRestart = 0] = await afterPosting(47_000);
        rmSync(stage.pathOf('waiting'), { recursive: true });
        return {
          'a POST among 3,000, ms': fewPost,
          'among 50,000': manyPost,
          'restart to a first result among 3,000, ms': fewRestart,
          'the same among 50,000': manyRestart,
          'CPU while they wait, %': idle,
        };
      },
      1,
    )
    .finally(paused.close);
  report.atMost('a POST, × among 3,000', figures['among 50,000'] / figures['a POST among 3,000, ms'], 1.5);
  report.atMost(
    'a restart, × among 3,000',
    figures['the same among 50,000'] / figures['restart to a first result among 3,000, ms'],
    1.5,
  );
  report.atMost('CPU while they wait, %', figures['CPU while they wait, %'], 2);
}
