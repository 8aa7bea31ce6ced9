import autocannon from 'autocannon';
import { createDatabase, startPostgres } from '../../scripts/lib/postgres.js';
import { until } from '../../scripts/lib/waiting.js';
import type { Report } from '../lib/report.js';
import { type Stage, UNLIMITED } from '../lib/stage.js';
import { startPeer } from '../lib/subjects.js';
import { CONCURRENCY } from '../lib/workload.js';

const [WARM_UP, BATCHES] = [5000, 15_000];

export async function queue(stage: Stage, report: Report): Promise<void> {
  const body = JSON.stringify([stage.workload('small', 1).prefix]);

  /** From the first POST to the last result stored. */
  async function load(server: string, amount: number, before: number): Promise<number> {
    const startedAt = performance.now();
    const posting = autocannon({
      url: `${server}/v1/batches`,
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body,
      connections: CONCURRENCY,
      amount,
      sampleInt: 10,
    });
    const { errors, non2xx } = await posting;
    if (errors + non2xx > 0) throw new Error(`${server} refused a batch.`);
    await until(
      'every result is stored',
      async () => {
        const { succeeded, failed } = (await (await fetch(`${server}/v1/stats`)).json()) as Record<
          string,
          number
        >;
        if (failed) throw new Error(`A job failed on ${server}.`);
        return succeeded === before + amount;
      },
      120_000,
    );
    return (amount * 1000) / (performance.now() - startedAt);
  }
  const warmAndLoad = (server: string): Promise<number> =>
    load(server, WARM_UP, 0).then(() => load(server, BATCHES, WARM_UP));

  const postgres = await startPostgres();
  const rates = await report
    .measure('One-job batches under autocannon, 64 connections (jobs a second)', {
      Fetchyard: () => stage.withServer(UNLIMITED, ({ url }) => warmAndLoad(url)),
      'Fetchyard on PostgreSQL': async () =>
        stage.withServer([...UNLIMITED, '--database-url', await createDatabase(postgres.url)], ({ url }) =>
          warmAndLoad(url),
        ),
      'BullMQ behind Express': () =>
        stage.withRedis(async (port) => {
          const child = startPeer('queue-peer', String(port));
          return warmAndLoad(await child.until('it listens', () => child.stdout.trim())).finally(() =>
            child.stop(),
          );
        }),
    })
    .finally(postgres.close);
  report.atLeast('× BullMQ', rates.Fetchyard / rates['BullMQ behind Express'], 1.5);
  report.atLeast(
    'on PostgreSQL, × BullMQ',
    rates['Fetchyard on PostgreSQL'] / rates['BullMQ behind Express'],
    1.5,
    'aim',
  );
}
