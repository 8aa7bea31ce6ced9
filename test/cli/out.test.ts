import { randomBytes } from 'node:crypto';
import { appendFileSync, readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { FAST, runCommand, startCommand } from '../support/command.js';
import { fileOrigin, filesIn, sha256Of } from '../support/file-origin.js';
import { holdingOrigin, origin } from '../support/origins.js';
import { folder, linesOf, yard } from '../support/yard.js';

async function fetchTo(out, jobs, flags = FAST) {
  const { code, stdout, stderr } = await runCommand(
    ['fetch', '--out', out, '--ordered', ...flags],
    JSON.stringify(jobs),
  );
  expect(code, stderr).toBe(0);
  const manifest = linesOf(stdout);
  for (const { file, sha256 } of manifest) expect(sha256Of(readFileSync(join(out, file)))).toBe(sha256);
  return manifest;
}

test('a second run fetches only what is missing or has changed, under the same names, and no copy is left', async () => {
  const [still, changing, out] = [await fileOrigin(5000), await fileOrigin(5000), folder()];
  const urls = [`${still.url}/a.png`, `${still.url}/A.png`, `${still.url}/b?c`, `${changing.url}/a.png`];
  const first = await fetchTo(out, urls);
  const names = first.map(({ file }) => file);
  rmSync(join(out, names[1]));
  changing.content = randomBytes(6000);
  const second = await fetchTo(out, urls);
  expect([second.map(({ status }) => status), second.map(({ file }) => file)]).toEqual([
    [304, 200, 304, 200],
    names,
  ]);
  expect(filesIn(out)).toEqual(['.fetchyard/fetchyard.db', '.fetchyard/ledger.ndjson', ...names].sort());
  expect(statSync(join(out, names[3])).nlink).toBe(1);
});

test('nothing that we did not write is replaced, and no link is followed out of the folder', async () => {
  const [site, out, outside] = [await fileOrigin(100), folder(), folder()];
  writeFileSync(join(out, 'mine.txt'), 'mine');
  symlinkSync(outside, join(out, 'link'));
  const jobs = [
    'mine.txt',
    'mine.txt/a',
    'link/a',
    '.fetchyard/ledger.ndjson',
    'twice',
    'TWICE',
    'edited',
  ].map((saveAs, n) => ({ url: `${site.url}/${n}`, saveAs }));
  const names = (await fetchTo(out, jobs)).map(({ file }) => file);
  writeFileSync(join(out, 'edited'), 'mine');
  site.content = randomBytes(100);
  const again = (await fetchTo(out, jobs)).map(({ file }) => file);
  expect([again.slice(0, -1), new Set(again.map((name) => name.toLowerCase())).size]).toEqual([
    names.slice(0, -1),
    7,
  ]);
  expect([
    ...['mine.txt', 'edited'].map((name) => readFileSync(join(out, name), 'utf8')),
    filesIn(outside),
  ]).toEqual(['mine', 'mine', []]);
});

test('with --server the files come from there, and without --out there is nowhere for them', async () => {
  const [site, service] = [await fileOrigin(300_000), await yard()];
  expect(await fetchTo(folder(), [site.url], ['--server', service.url])).toHaveLength(1);
  expect((await runCommand(['fetch', '--response', 'file'], site.url)).stderr).toContain('--out');
});

test('a file that was edited while the run was stopped is not saved again as the download', async () => {
  const [site, held, out] = [await fileOrigin(100), await holdingOrigin(), folder()];
  const command = [['fetch', '--out', out, '--ordered', ...FAST], `${site.url}/a.png\n${held.url}/b.txt`];
  const first = startCommand(...command);
  await first.until('one is printed', () => first.stdout.endsWith('\n'));
  await first.stop('SIGINT');
  appendFileSync(join(out, linesOf(first.stdout)[0].file), 'mine');
  held.isHolding = false;
  const names = linesOf((await runCommand(...command)).stdout).map(({ file }) => file);
  expect([names[0], filesIn(out).filter((name) => !name.startsWith('.'))]).toEqual([
    linesOf(first.stdout)[0].file,
    names.toSorted(),
  ]);
});

test('two jobs that get different files from one URL keep both, run after run', async () => {
  const versions = { en: 'en 1', fr: 'fr 1' };
  const site = await origin(({ headers }, response) => {
    const text = versions[headers['accept-language']];
    response.writeHead(headers['if-none-match'] === `"${text}"` ? 304 : 200, { etag: `"${text}"` }).end(text);
  });
  const jobs = Object.keys(versions).map((language) => ({
    url: `${site.url}/a.txt`,
    headers: { 'accept-language': language },
  }));
  const out = folder();
  const texts = async () =>
    (await fetchTo(out, jobs)).map(({ file }) => readFileSync(join(out, file), 'utf8'));
  expect(await texts()).toEqual(['en 1', 'fr 1']);
  versions.en = 'en 2';
  expect([await texts(), filesIn(out).filter((name) => !name.startsWith('.')).length]).toEqual([
    ['en 2', 'fr 1'],
    2,
  ]);
});
