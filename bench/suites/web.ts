import { webList } from '../../scripts/lib/web-list.js';
import { Fetchyard } from '../../src/client/client.js';
import type { Report } from '../lib/report.js';
import { peakMegabytes, type Stage } from '../lib/stage.js';
import { streamBatch } from '../lib/subjects.js';
import { withTimedOrigin } from '../lib/timed-origin.js';
import { withWebOrigin } from '../lib/web-origin.js';

export async function web(stage: Stage, report: Report): Promise<void> {
  const list = webList();
  const run = (): Promise<{ 'last good URL, s': number; 'the whole batch, s': number }> =>
    withWebOrigin(list, ({ urls, good }) =>
      stage.withServer(['--depth', '64'], async (server) => {
        const client = new Fetchyard(server);
        const startedAt = performance.now();
        let lastGoodAt = 0;
        for await (const { url, body } of client.results((await client.submit(urls)).id)) {
          if (!good.delete(url)) continue;
          if (body !== new URL(url).pathname) throw new Error(`A wrong result for ${url}.`);
          lastGoodAt = performance.now();
        }
        if (good.size > 0) throw new Error(`${good.size} results are missing.`);
        return {
          'last good URL, s': (lastGoodAt - startedAt) / 1000,
          'the whole batch, s': (performance.now() - startedAt) / 1000,
        };
      }),
    );
  const figures = await report.measureTogether(
    'A web-like list: 12,000 URLs over 4,000 hosts, default limits, 256 slots',
    run,
    1,
  );
  report.atMost(
    `× the ideal of ${list.idealMs / 1000} s`,
    (figures['last good URL, s'] * 1000) / list.idealMs,
    1.1,
  );
  report.atMost('the whole batch, s', figures['the whole batch, s'], 180);
}

export async function slots(stage: Stage, report: Report): Promise<void> {
  await report.measureTogether(
    '20,000 URLs over 4,000 hosts that take 300 ms, by slots',
    async () => {
      const figures: Record<string, number> = {};
      for (const count of [256, 512, 1024, 2048, 4096]) {
        await withTimedOrigin(
          () => 300,
          ({ workload }) =>
            stage.withServer(['--depth', String(count / 4)], async (server) => {
              figures[`${count}: fetches a second`] = (
                await streamBatch(server.url, workload(20_000, 4000))
              ).rate;
              figures[`${count}: peak MB`] = peakMegabytes(server);
            }),
        );
      }
      return figures;
    },
    1,
  );
}
