import { writeFileSync } from 'node:fs';
import { Child } from '../../scripts/lib/processes.js';
import { webList } from '../../scripts/lib/web-list.js';
import { Fetchyard } from '../../src/client/client.js';
import type { Figures, Report } from '../lib/report.js';
import { peakMegabytes, type Stage, SUBJECT_CORE } from '../lib/stage.js';
import { startPeer, streamBatch } from '../lib/subjects.js';
import { withTimedOrigin } from '../lib/timed-origin.js';
import { type WebOrigin, withWebOrigin } from '../lib/web-origin.js';

/** A peer is stopped after this many times the ideal. */
const PATIENCE = 2;

/** The three run at once, each against an origin of its own, since they mostly wait. */
export async function web(stage: Stage, report: Report): Promise<void> {
  const list = webList();
  const idealSeconds = list.idealMs / 1000;
  const tick = (good: Set<string>, url: string, body: string | undefined): boolean => {
    if (good.has(url) && body !== new URL(url).pathname) throw new Error(`A wrong result for ${url}.`);
    return good.delete(url);
  };

  const runFetchyard = ({ urls, good }: WebOrigin): Promise<Figures> =>
    stage.withServer(['--depth', '64'], async (server) => {
      const client = new Fetchyard(server);
      const startedAt = performance.now();
      const seconds = (): number => (performance.now() - startedAt) / 1000;
      let lastGood = 0;
      for await (const { url, body } of client.results((await client.submit(urls)).id))
        if (tick(good, url, body)) lastGood = seconds();
      if (good.size > 0) throw new Error(`${good.size} results are missing.`);
      return { Fetchyard: lastGood, 'Fetchyard, to the end of the batch': seconds() };
    });

  const runPeer =
    (name: string, start: (file: string) => Child) =>
    async ({ urls, good }: WebOrigin): Promise<Figures> => {
      writeFileSync(stage.pathOf(name), urls.join('\n'));
      const child = start(stage.pathOf(name));
      const timer = setTimeout(() => void child.stop('SIGKILL'), PATIENCE * list.idealMs);
      await child.exited.finally(() => clearTimeout(timer));
      const fetched = child.stdout
        .split('\n')
        .slice(0, -1)
        .map((line) => line.split(' '))
        .filter(([, url = '', body]) => tick(good, url, body));
      if (fetched.length === 0) throw new Error(`${name} failed:\n${child.stderr}`);
      return {
        [name]: good.size > 0 ? PATIENCE * idealSeconds : Number(fetched.at(-1)?.[0]),
        [`${name}, good URLs left when stopped`]: good.size,
      };
    };

  const subjects = [
    runFetchyard,
    runPeer(
      'Scrapy',
      (file) => new Child([...SUBJECT_CORE, '/usr/bin/python3', 'bench/peers/scrapy-peer.py', file]),
    ),
    runPeer('Crawlee', (file) => startPeer('crawlee-peer', file)),
  ];
  const figures: Figures = await report.measureTogether(
    'A web-like list: 12,000 URLs over 4,000 hosts, default limits, 256 slots (seconds to the last good URL)',
    async () => Object.assign({}, ...(await Promise.all(subjects.map((run) => withWebOrigin(list, run))))),
    1,
  );
  const { Fetchyard: ours = Number.NaN, Scrapy = 0, Crawlee = 0 } = figures;
  report.atMost(`× the ideal of ${idealSeconds} s`, ours / idealSeconds, 1.1);
  report.atMost('× the quicker peer', ours / Math.min(Scrapy, Crawlee), 1);
  report.atMost('the whole batch, s', figures['Fetchyard, to the end of the batch'] ?? Number.NaN, 180);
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
