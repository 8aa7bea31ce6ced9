import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { setTimeout as delay } from 'node:timers/promises';
import { Fetchyard } from '../../src/client/client.js';
import { quantile, type Report } from '../lib/report.js';
import { LIKE_PEERS, peakMegabytes, type Stage, UNLIMITED } from '../lib/stage.js';
import { post, streamBatch } from '../lib/subjects.js';
import { checkResults, urlsOf, type Workload } from '../lib/workload.js';

async function submit(server: string, list: Buffer | string, query = ''): Promise<string> {
  return (await post(`${server}/v1/batches${query}`, list)).headers.location?.split('/').at(-1) as string;
}

async function untilFinished(server: string, id: string, kind: 'succeeded' | 'cancelled'): Promise<void> {
  for (const client = new Fetchyard({ url: server }); ; await delay(200)) {
    const status = await client.status(id);
    if (status.failed > 0) throw new Error(`Jobs failed: ${JSON.stringify(status.errors)}`);
    if (status.finishedAt && status[kind] > 0) return;
  }
}

export async function memory(stage: Stage, report: Report): Promise<void> {
  const peakOf = (flags: string[], work: (url: string) => Promise<unknown>) => (): Promise<number> =>
    stage.withServer(flags, (server) => work(server.url).then(() => peakMegabytes(server)));
  const streamed = (workload: Workload): (() => Promise<number>) =>
    peakOf(LIKE_PEERS, (url) => streamBatch(url, workload));
  const million = stage.workload('small', 1_000_000);
  const peaks = await report.measure('Peak resident memory (MB)', {
    '100,000 URLs': streamed(stage.workload('small', 100_000)),
    'a million URLs': streamed(million),
    '100,000 hosts': streamed(stage.workload('small', 100_000, 100_000)),
    'a million, and a reader that never reads': peakOf(LIKE_PEERS, async (url) => {
      const id = await submit(url, urlsOf(million).join('\n'));
      const [stalled] = await once(get(`${url}/v1/batches/${id}/results`), 'response');
      await untilFinished(url, id, 'succeeded').finally(() => stalled.destroy());
    }),
  });
  for (const [name, peak] of Object.entries(peaks).slice(1)) {
    report.atMost(name, peak, 256);
    report.atMost('  × 100,000 URLs', peak / peaks['100,000 URLs'], 1.5);
  }
}

export async function bodies(stage: Stage, report: Report): Promise<void> {
  const work = stage.workload('huge', 1000);
  const { peak } = await report.measure('A thousand responses of 10 MiB, 256 at a time (MB resident)', {
    peak: () =>
      stage.withServer([...UNLIMITED, '--depth', '64'], async (server) => {
        const results = [];
        for await (const { url, status = 0, body } of new Fetchyard(server).results(
          await submit(server.url, urlsOf(work).join('\n')),
        )) {
          // Compared now, so that ten gigabytes need not be kept for the check.
          results.push({ url, status, body: body === work.body ? work.body : '' });
        }
        checkResults(work, results);
        return peakMegabytes(server);
      }),
  });
  report.atMost('peak', peak, 1000);
}

export async function responsiveness(stage: Stage, report: Report): Promise<void> {
  const list = Buffer.from(urlsOf(stage.workload('small', 1_000_000)).join('\n'));

  const items = Array.from({ length: 200_000 }, (_, id) => ({ id, name: `item ${id}`, tags: ['a'] }));
  writeFileSync(stage.pathOf('items.json'), JSON.stringify(items));
  const search = {
    url: new URL('items.json', stage.workload('small', 1).prefix).href,
    response: 'none',
    extract: { last: '$..[?@.id == 199999].name' },
  };

  /** Probes on a schedule, not one after another, so that a stall counts for as long as it lasts. */
  async function p99During(server: string, work: () => Promise<unknown>): Promise<number> {
    const probe = async (): Promise<number> => {
      const startedAt = performance.now();
      const [response] = await once(get(`${server}/healthz`), 'response');
      if (response.resume().statusCode !== 200) throw new Error('/healthz failed.');
      return performance.now() - startedAt;
    };
    await probe();
    const probes: Promise<number>[] = [];
    const timer = setInterval(() => probes.push(probe()), 10);
    await work().finally(() => clearInterval(timer));
    return quantile(await Promise.all(probes), 0.99);
  }

  const figures = await report.measureTogether('/healthz p99 (ms)', () =>
    stage.withServer([], async ({ url }) => {
      let id = '';
      const uploaded = await p99During(url, async () => {
        id = await submit(url, list);
      });
      const cancelled = await p99During(url, () =>
        new Fetchyard({ url }).cancel(id).then(() => untilFinished(url, id, 'cancelled')),
      );
      const searched = await p99During(url, async () =>
        untilFinished(url, await submit(url, JSON.stringify(Array(3).fill(search))), 'succeeded'),
      );
      return {
        'while a million are uploaded': uploaded,
        'while they are cancelled': cancelled,
        'while three 9 MB bodies are searched': searched,
      };
    }),
  );
  for (const [name, p99] of Object.entries(figures)) report.atMost(name, p99, 100);
}
