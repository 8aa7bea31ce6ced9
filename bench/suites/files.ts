import { execFileSync } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import { appendFileSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createDatabase, startPostgres } from '../../scripts/lib/postgres.js';
import { Child, FETCHYARD } from '../../scripts/lib/processes.js';
import type { Report } from '../lib/report.js';
import { LIKE_PEERS, peakMegabytes, type Stage, SUBJECT_CORE } from '../lib/stage.js';
import { post } from '../lib/subjects.js';
import { CONCURRENCY } from '../lib/workload.js';

const MiB = 2 ** 20;
const SMALL_FILES = 10_000;

/** Puts a file of random bytes where nginx serves it. */
function publish(
  stage: Stage,
  name: string,
  pieces: number,
  pieceBytes: number,
): { url: string; sha256: string } {
  const [piece, hash] = [randomBytes(pieceBytes), createHash('sha256')];
  for (let n = 0; n < pieces; n++) {
    appendFileSync(stage.pathOf(name), piece);
    hash.update(piece);
  }
  return { url: new URL(name, stage.workload('small', 1).prefix).href, sha256: hash.digest('hex') };
}

/** Runs a command in an empty folder, from its start to its exit, after earlier writes have reached the disk. */
async function timed(
  stage: Stage,
  command: string[],
  check: (output: string, folder: string) => boolean,
): Promise<{ seconds: number; peak: number }> {
  const cwd = stage.pathOf('out');
  mkdirSync(cwd);
  execFileSync('sync');
  const [startedAt, child] = [performance.now(), new Child([...SUBJECT_CORE, ...command], { cwd })];
  let peak = 0;
  const watch = setInterval(() => {
    peak = (!child.hasExited && peakMegabytes(child)) || peak;
  }, 50);
  const code = await child.exited.finally(() => clearInterval(watch));
  const seconds = (performance.now() - startedAt) / 1000;
  if (code !== 0 || !check(child.stdout, cwd))
    throw new Error(`${command.join(' ')} went wrong:\n${child.stderr}`);
  rmSync(cwd, { recursive: true });
  return { seconds, peak };
}

export async function files(stage: Stage, report: Report): Promise<void> {
  const list = stage.pathOf('files.txt');
  const fetchyard = [
    process.execPath,
    FETCHYARD,
    'fetch',
    list,
    '--out',
    '.',
    '--allow-private',
    ...LIKE_PEERS,
  ];

  const large = publish(stage, 'large.bin', 128, 16 * MiB);
  const hasDigest = (output: string): boolean => output.includes(large.sha256);
  writeFileSync(list, large.url);
  const one = await report.measureTogether('A file of 2 GiB, hashed (seconds)', async () => {
    const ours = await timed(stage, fetchyard, hasDigest);
    const theirs = await timed(stage, ['sh', '-c', `curl -s ${large.url} | tee file | sha256sum`], hasDigest);
    return { Fetchyard: ours.seconds, 'curl | tee | sha256sum': theirs.seconds, 'peak MB': ours.peak };
  });
  rmSync(stage.pathOf('large.bin'));
  report.atLeast('× curl', one['curl | tee | sha256sum'] / one.Fetchyard, 0.8);
  report.atMost('peak MB', one['peak MB'], 256);

  const small = publish(stage, 'small.bin', 1, 100 * 1024);
  const expected = readFileSync(stage.pathOf('small.bin'));
  const urls = Array.from({ length: SMALL_FILES }, (_, n) => `${small.url}?${n}`);
  const hasAll = (_output: string, folder: string): boolean =>
    readdirSync(folder, { recursive: true, encoding: 'utf8' }).filter(
      (name) => name.endsWith('.bin') && readFileSync(join(folder, name)).equals(expected),
    ).length === SMALL_FILES;
  writeFileSync(list, urls.join('\n'));
  writeFileSync(`${list}.aria2`, urls.map((url, n) => `${url}\n out=${n}.bin\n`).join(''));
  const rateOf = async (command: string[]): Promise<number> =>
    SMALL_FILES / (await timed(stage, command, hasAll)).seconds;
  const aria2c = ['aria2c', '-q', '-j', String(CONCURRENCY), '-i', `${list}.aria2`];
  // A round takes a minute, which is long enough to even out the machine's drift.
  const many = await report.measureTogether(
    '10,000 files of 100 KiB, 64 at a time (files a second)',
    async () => ({ Fetchyard: await rateOf(fetchyard), aria2c: await rateOf(aria2c) }),
    1,
  );
  report.atLeast('× aria2c', many.Fetchyard / many.aria2c, 1);
}

export async function inline(stage: Stage, report: Report): Promise<void> {
  const { url, sha256 } = publish(stage, 'inline.bin', 9, 10 * MiB);
  const peakWith = (flags: string[]): Promise<number> =>
    stage.withServer(flags, async (server) => {
      const response = await post(
        `${server.url}/v1/batches?stream=true&response=base64&maxBodyBytes=${100 * MiB}`,
        url,
      );
      const { body } = JSON.parse(Buffer.concat(await response.toArray()).toString());
      if (createHash('sha256').update(body, 'base64').digest('hex') !== sha256)
        throw new Error('A wrong body.');
      return peakMegabytes(server);
    });
  const postgres = await startPostgres();
  const peaks = await report
    .measure('A body of 90 MiB inside its result, stored and read (peak MB)', {
      SQLite: () => peakWith([]),
      PostgreSQL: async () => peakWith(['--database-url', await createDatabase(postgres.url)]),
    })
    .finally(postgres.close);
  report.atMost('on either store', Math.max(peaks.SQLite, peaks.PostgreSQL), 450);
}
