import autocannon from 'autocannon';
import { request } from 'undici';
import { createDatabase, startPostgres } from '../../scripts/lib/postgres.js';
import { until } from '../../scripts/lib/waiting.js';
import type { Report } from '../lib/report.js';
import { type Stage, UNLIMITED } from '../lib/stage.js';
import { withPeer } from '../lib/subjects.js';
import { ratesInTurns } from '../lib/turns.js';
import { CONCURRENCY } from '../lib/workload.js';

const BATCHES_A_TURN = 5000;

export async function queue(stage: Stage, report: Report): Promise<void> {
  const { prefix, body } = stage.workload('small', 1);

  async function compare(
    Fetchyard: string,
    onPostgres: string,
    bullmq: string,
  ): Promise<Record<'ratio' | 'ratio on PostgreSQL', number>> {
    const accepted = new Map<string, string[]>([Fetchyard, onPostgres, bullmq].map((server) => [server, []]));
    const rates = await ratesInTurns(
      { Fetchyard, 'Fetchyard on PostgreSQL': onPostgres, 'BullMQ behind Express': bullmq },
      (server) => load(server, prefix, accepted.get(server) as string[]),
    );
    await Promise.all([...accepted].map(([server, answers]) => checkStored(server, answers, body)));
    return {
      ...rates,
      ratio: rates.Fetchyard / rates['BullMQ behind Express'],
      'ratio on PostgreSQL': rates['Fetchyard on PostgreSQL'] / rates['BullMQ behind Express'],
    };
  }

  const postgres = await startPostgres();
  const figures = await report
    .measureTogether('One-job batches under autocannon, 64 connections (jobs a second)', async () => {
      const onPostgres = [...UNLIMITED, '--database-url', await createDatabase(postgres.url)];
      return stage.withServer(UNLIMITED, (first) =>
        stage.withServer(onPostgres, (second) =>
          stage.withRedis((port) =>
            withPeer(['queue-peer', String(port)], (peer) => compare(first.url, second.url, peer)),
          ),
        ),
      );
    })
    .finally(postgres.close);
  report.atLeast('× BullMQ', figures.ratio, 1.5);
  report.atLeast('on PostgreSQL, × BullMQ', figures['ratio on PostgreSQL'], 1.5, 'aim');
}

/** From the first POST to the last result stored. The answers join those of the server's earlier turns. */
async function load(
  server: string,
  url: string,
  answers: string[],
): Promise<{ done: number; seconds: number }> {
  const startedAt = performance.now();
  const { errors, non2xx } = await autocannon({
    url: `${server}/v1/batches`,
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify([url]),
    connections: CONCURRENCY,
    amount: BATCHES_A_TURN,
    sampleInt: 10,
    verifyBody: (answer) => answers.push(String(answer)) > 0,
  });
  if (errors + non2xx > 0) throw new Error(`${server} refused a batch.`);
  const isAllStored = async (): Promise<boolean> => {
    const { succeeded, failed } = (await (await fetch(`${server}/v1/stats`)).json()) as Record<
      string,
      number
    >;
    if (failed) throw new Error(`A job failed on ${server}.`);
    return succeeded === answers.length;
  };
  await until('every result is stored', isAllStored, 120_000);
  return { done: BATCHES_A_TURN, seconds: (performance.now() - startedAt) / 1000 };
}

async function checkStored(server: string, answers: readonly string[], expected: string): Promise<void> {
  const ids = new Set(answers.map((answer) => String(JSON.parse(answer).id)));
  if (ids.size < answers.length) throw new Error(`${server} gave two batches one id.`);
  const unchecked = ids.values();
  const check = async (): Promise<void> => {
    for (const id of unchecked) {
      const response = await request(`${server}/v1/batches/${id}/results/0`);
      const { status, body } = (await response.body.json()) as Record<string, unknown>;
      if (status !== 200 || body !== expected) throw new Error(`${server} has a wrong result for ${id}.`);
    }
  };
  await Promise.all(Array.from({ length: CONCURRENCY }, check));
}
