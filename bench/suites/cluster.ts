import { createDatabase, startPostgres } from '../../scripts/lib/postgres.js';
import { startServer } from '../../scripts/lib/processes.js';
import type { Report } from '../lib/report.js';
import { BOTH_CORES, LIKE_PEERS, type Stage, SUBJECT_CORE } from '../lib/stage.js';
import { bullmq, post, streamBatch, warmUpFor } from '../lib/subjects.js';
import { paceOf, withTimedOrigin } from '../lib/timed-origin.js';

/** Runs `work` with nodes on a new PostgreSQL, which has its stock settings and the load's core. */
async function withNodes<Result>(
  count: number,
  flags: string[],
  work: (urls: string[]) => Promise<Result>,
): Promise<Result> {
  const postgres = await startPostgres();
  const common = [
    '--port',
    '0',
    '--allow-private',
    '--database-url',
    await createDatabase(postgres.url),
    ...flags,
  ];
  const cores = count === 1 ? SUBJECT_CORE : BOTH_CORES;
  const nodes = await Promise.all(Array.from({ length: count }, () => startServer(common, {}, cores)));
  try {
    return await work(nodes.map(({ url }) => url));
  } finally {
    await Promise.all(nodes.map((node) => node.stop()));
    await postgres.close();
  }
}

async function statementsOf(urls: string[]): Promise<number> {
  const texts = await Promise.all(urls.map(async (url) => (await fetch(`${url}/metrics`)).text()));
  return texts.reduce(
    (sum, text) => sum + Number(/^fetchyard_database_statements_total (\d+)/m.exec(text)?.[1]),
    0,
  );
}

async function rateAndStatements(
  urls: string[],
  workload: Parameters<typeof streamBatch>[1],
): Promise<[number, number]> {
  const [url = ''] = urls;
  await streamBatch(url, warmUpFor(workload));
  const before = await statementsOf(urls);
  const { rate } = await streamBatch(url, workload);
  return [rate, ((await statementsOf(urls)) - before) / workload.count];
}

export async function nodes(_stage: Stage, report: Report): Promise<void> {
  const run = (count: number): Promise<[number, number]> =>
    withTimedOrigin(
      () => 100,
      ({ workload }) =>
        withNodes(count, LIKE_PEERS, (urls) => rateAndStatements(urls, workload(8000 * count))),
    );
  const figures = await report.measureTogether(
    'Nodes of 64 slots, on an origin that takes 100 ms',
    async () => {
      const [[one], [three, statements]] = [await run(1), await run(3)];
      return {
        'one node, fetches a second': one,
        'three nodes': three,
        'statements a job, three nodes': statements,
      };
    },
  );
  report.atLeast('three × one', figures['three nodes'] / figures['one node, fetches a second'], 2.7);
}

export async function postgres(stage: Stage, report: Report): Promise<void> {
  const work = stage.workload('small', 100_000);
  const figures = await report.measureTogether(
    '100,000 URLs of 1 KiB on one node (fetches a second)',
    async () => {
      const [rate, statements] = await withNodes(1, LIKE_PEERS, (urls) => rateAndStatements(urls, work));
      return {
        'Fetchyard on PostgreSQL': rate,
        'BullMQ on Redis': await bullmq(stage, work),
        'statements a job': statements,
      };
    },
  );
  report.atLeast('× BullMQ', figures['Fetchyard on PostgreSQL'] / figures['BullMQ on Redis'], 1);
}

export async function sharedLimit(_stage: Stage, report: Report): Promise<void> {
  let worst = 0;
  const figures = await report.measureTogether('A host limited to 100 a second, under three nodes', () =>
    withTimedOrigin(
      () => 0,
      ({ workload, arrivals }) =>
        withNodes(3, ['--host-rate', '100'], async (urls) => {
          const before = await statementsOf(urls);
          const callers = urls.map(async (url) => {
            for (let calls = 0; calls < 30; calls++)
              (await post(`${url}/v1/fetch`, workload(1).prefix)).resume();
          });
          await Promise.all([streamBatch(urls[0] as string, workload(1500)), ...callers]);
          const pace = paceOf(arrivals, 100);
          worst = Math.max(worst, pace['worst burst']);
          return { ...pace, 'statements a job': ((await statementsOf(urls)) - before) / arrivals.length };
        }),
    ),
  );
  report.atLeast('share of the rate', figures['share of the rate'], 0.9);
  report.atMost('worst burst of any run', worst, 100);
}
