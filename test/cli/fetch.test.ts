import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Child, FETCHYARD } from '../../scripts/lib/processes.js';
import { Progress } from '../../src/cli/progress.js';
import { FAST, runCommand, startCommand } from '../support/command.js';
import { closedPortUrl, holdingOrigin, origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { folder, linesOf, urlsOn, yard } from '../support/yard.js';

const start = (list, flags, env) => startCommand(['fetch', ...flags], list.join('\n'), { env });
const run = (list, flags, env) => runCommand(['fetch', ...flags], list.join('\n'), { env });

test('a piped list needs no server, draws no bar, and leaves nothing behind', async () => {
  const [site, TMPDIR] = [await origin(), folder()];
  const { code, stdout, stderr } = await run(urlsOn(site, 200), [...FAST, '--ordered', '--method', 'PUT'], {
    TMPDIR,
  });
  expect(linesOf(stdout).map(({ url }) => url)).toEqual(urlsOn(site, 200));
  expect([code, site.requests[0].method, readdirSync(TMPDIR)]).toEqual([0, 'PUT', []]);
  expect(stderr).toMatch(/^200 jobs in [\d.]+s: 200 ok, 0 failed\.\n/);
});

test('failures exit 1, and the summary counts them by code', async () => {
  const site = await origin();
  const { code, stdout, stderr } = await run([site.url, site.url, 'nope'], ['--format', 'csv']);
  expect([code, stdout.split('\r\n').length]).toEqual([1, 5]);
  expect(stderr).toMatch(/2 {2}blocked_address.*--allow-private.*\n {2}1 {2}invalid_url/);
});

test('the summary says when our own limit set the pace', async () => {
  const { stderr } = await run(urlsOn(await origin(), 25), ['--allow-private']);
  expect(stderr).toMatch(/own limit of 10 requests a second to 127.* --host-rate N/);
});

test('a terminal gets a bar with the rate and the time left', () => {
  const written = [];
  let now = 0;
  const progress = new Progress(
    { isTTY: true, columns: 100, write: (text) => written.push(text) },
    () => now,
  );
  progress.update({ total: 3000, pending: 3000, failed: 0 });
  now = 2000;
  progress.update({ total: 3000, pending: 2950, failed: 2 });
  expect(written.at(-1)).toMatch(/░ 50\/3,000 {2}25\/s {2}1m 58s left {2}2 failed$/);
});

test.each([
  [['missing.txt'], 'Cannot read missing.txt'],
  [['--timeout-ms', 'soon'], '--timeout-ms must be a whole number'],
  [['--nope'], 'unknown option'],
  [['--server', 'http://127.0.0.1:1', '--host-rate', '1'], 'no effect on a running server'],
  [[], '--column NAME'],
])('%j exits 2', async (flags, message) => {
  expect(await run(['a,b', 'a.test/1,b.test/2'], flags)).toEqual({
    code: 2,
    stdout: '',
    stderr: expect.stringContaining(message),
  });
});

test('--dry-run fetches nothing', async () => {
  const site = await origin();
  const { code, stdout } = await run(['id,url', `7,${site.url}`], [...FAST, '--dry-run']);
  expect([code, linesOf(stdout), site.requests]).toEqual([
    0,
    [{ index: 0, url: `${site.url}/`, ref: '7' }],
    [],
  ]);
});

test('a dry run asked for in unclear words is refused, not run for real', async () => {
  const site = await origin();
  const { code, stderr } = await run([site.url], FAST, { FETCHYARD_DRY_RUN: 'y' });
  expect([code, site.requests.length]).toEqual([2, 0]);
  expect(stderr).toContain('FETCHYARD_DRY_RUN must be true or false, not "y".');
});

test('with --data, the same command carries on after Ctrl-C, and prints everything', async () => {
  const site = await holdingOrigin(({ url }) => Number(url.slice(1)) >= 50);
  const command = [urlsOn(site, 100), [...FAST, '--data', folder()]];
  const first = start(...command);
  await first.until('half is printed', () => first.stdout.split('\n').length === 51);
  expect([await first.stop('SIGINT'), first.stderr]).toEqual([130, expect.stringContaining('same command')]);
  site.isHolding = false;
  const before = site.requests.length;
  const { code, stdout } = await run(...command);
  expect([code, linesOf(stdout).length, site.requests.length - before]).toEqual([0, 100, 50]);
});

test('another list in the same --data does not send the rest of a stopped one', async () => {
  const [stopped, site, data] = [await origin(), await origin(), ['--data', folder()]];
  const first = start(urlsOn(stopped, 50), ['--allow-private', '--host-rate', '0.01', ...data]);
  await first.until('one is printed', () => first.stdout);
  await first.stop('SIGINT');
  expect(await run(urlsOn(site, 50), [...FAST, ...data])).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('unfinished run of another list'),
  });
  expect(stopped.requests.length).toBe(1);
  const { code, stdout } = await run(urlsOn(stopped, 50), [...FAST, ...data]);
  expect([code, linesOf(stdout).length, stopped.requests.length]).toEqual([0, 50, 50]);
});

test('a run that ends leaves no body in --data', async () => {
  const [site, data] = [await origin((_, response) => response.end('private '.repeat(300))), folder()];
  expect((await run(urlsOn(site, 2000), [...FAST, '--data', data])).code).toBe(0);
  const files = readdirSync(data, { withFileTypes: true }).filter((entry) => entry.isFile());
  expect(files.map(({ name }) => [name, readFileSync(join(data, name)).includes('private')])).toEqual([
    ['fetchyard.db', false],
  ]);
});

test('a switch does not take the file that follows it for its value', async () => {
  const file = join(folder(), 'urls.csv');
  writeFileSync(file, 'url,n\na.test,1');
  const dryRun = (...flags) => run([], ['--dry-run', '--keep-columns', ...flags]);
  const [on, off, wrong] = await Promise.all([dryRun(file), dryRun('false', file), dryRun('maybe', file)]);
  expect([linesOf(on.stdout), linesOf(off.stdout), wrong.stderr]).toEqual([
    [{ index: 0, url: 'https://a.test/', meta: { n: '1' } }],
    [{ index: 0, url: 'https://a.test/' }],
    expect.stringContaining('true or false, not "maybe"'),
  ]);
});

test('an empty list is called a list', async () => {
  expect(await run([], [])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('The list holds no jobs'),
  });
});

test('--server uses a running one, with its key', async () => {
  const [site, service] = [await origin(), await yard({ server: { apiKeys: ['k'] } })];
  expect((await run([site.url], ['--server', service.url], { FETCHYARD_API_KEY: 'k' })).code).toBe(0);
  expect((await service.get('/v1/batches')).batches).toMatchObject([{ succeeded: 1 }]);
  expect((await run([site.url], ['--server', service.url])).stderr).toContain('Set FETCHYARD_API_KEY');
  expect((await run([site.url], ['--server', await closedPortUrl()])).stderr).toContain(
    'Cannot reach the server',
  );
});

test('a reader that leaves, as head does, ends it quietly', async () => {
  const site = await origin();
  const child = start(urlsOn(site, 50_000), FAST);
  await child.until('it prints', () => child.stdout);
  child.process.stdout.destroy();
  expect([await child.exited, child.stderr]).toEqual([0, '']);
  expect(site.requests.length).toBeLessThan(50_000);
});

test.skipIf(process.platform === 'win32')('a low limit on open files fails no job', async () => {
  const { port } = await origin();
  const command = [process.execPath, FETCHYARD, 'fetch', '--allow-private'];
  const child = new Child(['sh', '-c', 'ulimit -n 256 && exec "$@"', 'sh', ...command]);
  onTestFinished(() => child.stop('SIGKILL'));
  child.process.stdin.end(range(1500, (n) => `http://h${n}.localhost:${port}/`).join('\n'));
  expect([await child.exited, child.stderr]).toEqual([0, expect.stringContaining('1,500 ok')]);
});

test('CSV that leaves out extracted values says how to get them', async () => {
  const { stderr } = await run([(await origin()).url], [...FAST, '--extract', 't=title', '--format', 'csv']);
  expect(stderr).toContain('--fields');
});

test('a list that is given twice holds both', async () => {
  const site = await origin();
  const flags = ['--allow-private', '--deny', '127.0.0.1/32', '--deny', '127.0.0.2/32'];
  const { stdout } = await runCommand(['fetch', ...flags], site.url);
  expect([JSON.parse(stdout).error.code, site.requests]).toEqual(['blocked_address', []]);
});

test('Ctrl-C between sending a list and its 202 still stops the batch', async () => {
  const server = await origin(({ url }, response) => {
    if (url.endsWith('/cancel')) response.setHeader('content-type', 'application/json').end('{}');
  });
  const command = start(['http://a.test/'], ['--server', server.url]);
  await command.until('the list has arrived', () => server.requests[0]);
  command.process.kill('SIGINT');
  server.requests[0].response.setHeader('content-type', 'application/json').end('{"id":"b_1"}');
  expect([await command.exited, server.requests.at(-1).url]).toEqual([130, '/v1/batches/b_1/cancel']);
});
