import { seededRandom } from '../../scripts/lib/random.js';
import { quantile, type Report } from '../lib/report.js';
import { type Stage, UNLIMITED } from '../lib/stage.js';
import { streamBatch } from '../lib/subjects.js';
import { paceOf, withTimedOrigin } from '../lib/timed-origin.js';

export async function limited(stage: Stage, report: Report): Promise<void> {
  let worst = 0;
  const pace = await report.measureTogether('A host limited to 1,000 a second, as the origin sees it', () =>
    withTimedOrigin(
      () => 0,
      async ({ workload, arrivals }) => {
        await stage.withServer(['--host-rate', '1000'], ({ url }) => streamBatch(url, workload(11_000)));
        const figures = paceOf(arrivals, 1000);
        worst = Math.max(worst, figures['worst burst']);
        return figures;
      },
    ),
  );
  report.atLeast('share of the rate', pace['share of the rate'], 0.98);
  report.atMost('worst burst of any run', worst, 1000);
}

export async function hedging(stage: Stage, report: Report): Promise<void> {
  const jobs = 10_000;
  const random = seededRandom(1);
  const run = (query: string): Promise<{ p99: number; extra: number }> =>
    withTimedOrigin(
      () => (random() < 0.02 ? 1000 : 10),
      async ({ workload, arrivals }) => {
        const { results } = await stage.withServer([...UNLIMITED, '--depth', '16'], ({ url }) =>
          streamBatch(url, workload(jobs), query),
        );
        const durations = [...results].map(({ durationMs }) => durationMs);
        return { p99: quantile(durations, 0.99), extra: (100 * (arrivals.length - jobs)) / jobs };
      },
    );
  const figures = await report.measureTogether(
    'An origin that takes 10 ms, but 1 s for 2% of requests',
    async () => {
      const [plain, hedged] = [await run(''), await run('&hedgeAfterMs=auto')];
      return { 'p99 ms': plain.p99, 'p99 ms, hedged': hedged.p99, 'extra requests, %': hedged.extra };
    },
  );
  report.atLeast('p99 cut by', figures['p99 ms'] / figures['p99 ms, hedged'], 10);
  report.atMost('extra requests, %', figures['extra requests, %'], 5);
}
