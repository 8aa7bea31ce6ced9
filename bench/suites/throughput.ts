import { writeFileSync } from 'node:fs';
import autocannon from 'autocannon';
import { barChart } from '../lib/chart.js';
import type { Report } from '../lib/report.js';
import {
  BOTH_CORES,
  cpuSeconds,
  endedChildrenCpuSeconds,
  LIKE_PEERS,
  type Stage,
  UNLIMITED,
} from '../lib/stage.js';
import { bullmq, curl, fetchyard, peer, streamBatch, withPeer } from '../lib/subjects.js';
import { ratesInTurns } from '../lib/turns.js';
import { CONCURRENCY } from '../lib/workload.js';

export async function batch(stage: Stage, report: Report): Promise<void> {
  const work = stage.workload('small', 100_000);
  const rates = await report.measure('100,000 URLs of 1 KiB, 64 at a time (fetches a second)', {
    Fetchyard: () => fetchyard(stage, work, LIKE_PEERS),
    'its first release': () => fetchyard(stage, work, LIKE_PEERS, undefined, stage.buildFirstRelease()),
    'curl --parallel': () => curl(stage, work),
    'BullMQ + undici': () => bullmq(stage, work),
  });
  writeFileSync('bench/build/batch.svg', barChart('Fetches a second, on one core', rates));
  report.atLeast('× BullMQ', rates.Fetchyard / rates['BullMQ + undici'], 4);
  report.atLeast('× curl', rates.Fetchyard / rates['curl --parallel'], 0.9);
  report.atLeast('× its first release', rates.Fetchyard / rates['its first release'], 1);
}

export async function http2(stage: Stage, report: Report): Promise<void> {
  const work = stage.workload('small', 100_000, 1, 'http2');
  const rates = await report.measure('The same over HTTP/2 (fetches a second)', {
    Fetchyard: () => fetchyard(stage, work, LIKE_PEERS),
    'curl --parallel': () => curl(stage, work),
  });
  report.atLeast('× curl', rates.Fetchyard / rates['curl --parallel'], 0.6);
}

export async function handshakes(stage: Stage, report: Report): Promise<void> {
  const work = stage.workload('small', 4000, 4000, 'https');
  const warmUp = { ...work, count: 400, prefix: work.prefix.replace('//h', '//warm') };
  // Both run at once, so that they meet the same machine and one round is enough.
  const together = (): Promise<Record<'Fetchyard' | 'curl --parallel', number>> =>
    stage.withServer(LIKE_PEERS, async (server) => {
      await streamBatch(server.url, warmUp);
      const [ours, theirs] = [cpuSeconds(server), endedChildrenCpuSeconds()];
      await Promise.all([streamBatch(server.url, work), curl(stage, work, '--parallel-immediate')]);
      return { Fetchyard: cpuSeconds(server) - ours, 'curl --parallel': endedChildrenCpuSeconds() - theirs };
    });
  const title = 'One URL on each of 4,000 HTTPS hosts (seconds of CPU)';
  const seconds = await report.measureTogether(title, together, 1);
  report.atLeast('× curl', seconds['curl --parallel'] / seconds.Fetchyard, 1);
}

export async function million(stage: Stage, report: Report): Promise<void> {
  const rates = await report.measure('More URLs (fetches a second)', {
    '100,000 URLs': () => fetchyard(stage, stage.workload('small', 100_000), LIKE_PEERS),
    'a million URLs': () => fetchyard(stage, stage.workload('small', 1_000_000), LIKE_PEERS),
  });
  report.atLeast('a million × 100,000', rates['a million URLs'] / rates['100,000 URLs'], 0.9);
}

export async function single(stage: Stage, report: Report): Promise<void> {
  const { prefix, body } = stage.workload('small', 1);
  const ending = `"body":${JSON.stringify(body)}}`;

  async function load(server: string): Promise<{ done: number; seconds: number }> {
    const result = await autocannon({
      url: `${server}/v1/fetch`,
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ url: prefix }),
      connections: CONCURRENCY,
      duration: 2,
      verifyBody: (answer) =>
        String(answer).includes('"status":200') && String(answer).trimEnd().endsWith(ending),
    });
    if (result.errors + result.non2xx + result.mismatches > 0)
      throw new Error(`${server} gave wrong answers.`);
    return { done: result.requests.total, seconds: result.duration };
  }

  const { ratio } = await report.measureTogether(
    'POST /v1/fetch under autocannon, 64 connections (requests a second)',
    () =>
      stage.withServer(UNLIMITED, ({ url }) =>
        withPeer(['fetch-peer'], async (handWritten) => {
          const rates = await ratesInTurns({ Fetchyard: url, 'node:http + undici': handWritten }, load);
          return { ...rates, ratio: rates.Fetchyard / rates['node:http + undici'] };
        }),
      ),
  );
  report.atLeast('× node:http', ratio, 0.9);
}

export async function pages(stage: Stage, report: Report): Promise<void> {
  const work = stage.workload('page', 5000);
  const rates = await report.measure(
    '5,000 gzipped pages of 100 KiB over HTTPS, one core (fetches a second)',
    {
      Fetchyard: () => fetchyard(stage, work, LIKE_PEERS),
      'p-queue + undici': () => peer(stage, 'p-queue', work),
      'BullMQ + undici': () => bullmq(stage, work),
    },
  );
  report.atLeast('× BullMQ', rates.Fetchyard / rates['BullMQ + undici'], 1);
  report.atLeast('× p-queue', rates.Fetchyard / rates['p-queue + undici'], 1);
}

export async function threads(stage: Stage, report: Report): Promise<void> {
  const [page, small] = [stage.workload('page', 5000), stage.workload('small', 100_000)];
  const on = (work: typeof page, count: number) => () =>
    fetchyard(stage, work, [...LIKE_PEERS, '--threads', String(count)], BOTH_CORES);
  const rates = await report.measure(
    'Threads, on both cores, shared with nginx and the reader (fetches a second)',
    {
      'pages, --threads 0': on(page, 0),
      'pages, --threads 1': on(page, 1),
      'pages, --threads 2': on(page, 2),
      '1 KiB, --threads 0': on(small, 0),
      '1 KiB, --threads 2': on(small, 2),
    },
  );
  const gain = rates['pages, --threads 2'] / rates['pages, --threads 0'];
  report.atLeast('pages, 2 threads × none', gain, 1.3);
  report.atLeast('pages, 2 threads × none', gain, 1.6, 'aim');
}
