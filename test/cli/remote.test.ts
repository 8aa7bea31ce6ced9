import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startServer } from '../../scripts/lib/processes.js';
import { startFetchyard } from '../../src/service/public.js';
import { runCommand } from '../support/command.js';
import { closedPortUrl, origin } from '../support/origins.js';
import { VirtualClock } from '../support/virtual-clock.js';
import { apiOf, folder, linesOf, until, urlsOn, yard } from '../support/yard.js';

test('the commands see and steer a running server', async () => {
  const site = await origin(({ url }, response) => response.writeHead(url === '/3' ? 404 : 200).end());
  const service = await yard({ server: { apiKeys: ['k'] }, limits: { hosts: { default: { rate: 0.001 } } } });
  const env = { FETCHYARD_SERVER: service.url, FETCHYARD_API_KEY: 'k' };
  async function say(line, input) {
    const { code, stdout, stderr } = await runCommand(line.split(' '), input, { env });
    return code === 0 ? stdout.trim() : `${code} ${stderr}`;
  }
  const id = await say(
    'submit --name nightly -H X-Team:7 --timeout-ms 30s --max-body-bytes 1MB',
    urlsOn(site, 10).join('\n'),
  );
  await service.untilStatus(id, ({ succeeded }) => succeeded === 1);
  expect(
    await Promise.all(
      [
        `status ${id}`,
        'hosts',
        'batches --state running --name nightly',
        `results ${id} --no-follow --fields ok`,
      ].map((line) => say(line)),
    ),
  ).toEqual([
    expect.stringMatching(/1 ok.*9 pending.*host_rate/s),
    expect.stringMatching(/ 9 .*host_rate/),
    expect.stringContaining(id),
    '{"ok":true}',
  ]);
  expect([await say(`pause ${id}`), await say(`resume ${id}`)]).toEqual(
    ['paused', 'running'].map((state) => `Batch ${id} is ${state}.`),
  );
  expect(JSON.parse(await say(`limit ${site.host} --rate 6000 --period-ms 1m --json`))).toMatchObject({
    periodMs: 60_000,
  });
  expect(JSON.parse(await say(`limit ${site.host} --concurrency 2 --json`))).toMatchObject({
    rate: 6000,
    periodMs: 60_000,
    concurrency: 2,
  });
  await say(`limit ${site.host} --burst 7`);
  expect(JSON.parse(await say(`limit ${site.host} --rate 5000 --json`))).toMatchObject({
    rate: 5000,
    periodMs: 60_000,
    burst: 7,
    concurrency: 2,
  });
  expect(linesOf(await say(`results ${id} --only failed`))).toMatchObject([{ status: 404 }]);
  expect([await say('limit'), await say(`limit ${site.host} --remove`)]).toEqual([
    expect.stringContaining('api'),
    'The rule is removed.',
  ]);
  const retried = await say(`retry ${id} --idempotency-key again`);
  expect(await say(`retry ${id} --idempotency-key again`)).toBe(retried);
  expect(JSON.parse(await say(`cancel ${retried} --json`)).total).toBe(1);
  await say(`delete ${id}`);
  expect([await say(`status ${id}`), site.requests[0].headers['x-team']]).toEqual([
    expect.stringMatching(/^2 .*no batch/),
    '7',
  ]);
  expect(await say(`hosts --server ${await closedPortUrl()}`)).toContain('fetchyard serve');
}, 60_000);

test('a submission can be repeated under a key, and a list says that it was cut short', async () => {
  const env = { FETCHYARD_SERVER: (await yard()).url };
  const submit = async (key) =>
    (await runCommand(['submit', '--delay-ms', '1h', '--idempotency-key', key], 'http://a.test/', { env }))
      .stdout;
  expect(new Set([await submit('a'), await submit('a'), await submit('b')]).size).toBe(2);
  expect((await runCommand(['batches', '--limit', '1'], '', { env })).stdout).toContain('There are more');
}, 30_000);

test.each([0, 1])(
  'SIGHUP reloads limits and hosts, and a bad file changes nothing, with %d threads',
  async (threads) => {
    const [site, file] = [await origin(), join(folder(), 'config.yaml')];
    const write = (rate, token) =>
      writeFileSync(
        file,
        `\ufeff${JSON.stringify({ server: { port: 0 }, threads, limits: { hosts: { default: { rate } } }, hosts: { [site.host]: { headers: { token } } } })}`,
        'utf16le',
      );
    write(0.001, 'old');
    const server = await startServer(['--config', file, '--data', folder(), '--allow-private'], {
      env: { FETCHYARD_PORT: 'tcp://127.0.0.1:1' },
    });
    onTestFinished(() => server.stop('SIGKILL'));
    const api = apiOf(server.url);
    const { id } = await api.submit(urlsOn(site, 3));
    await until('one is sent', () => site.requests.length === 1);
    write(-1, 'bad');
    server.process.kill('SIGHUP');
    await server.until('it says so', () => server.stderr.includes('not reloaded'));
    write(0, 'new');
    server.process.kill('SIGHUP');
    await api.results(id);
    expect(site.requests.map(({ headers }) => headers.token)).toEqual(['old', 'new', 'new']);
  },
);

test('startFetchyard gives a client for a server of its own', async () => {
  const site = await origin();
  const own = await startFetchyard({
    server: { apiKeys: ['k'] },
    store: { data: folder() },
    egress: { allowPrivate: true },
  });
  const { id } = await own.submit([{ page: 'a' }], { template: { url: `${site.url}/{page}` } });
  for await (const result of own.results(id, { fields: ['body'] }))
    expect(result).toEqual({ seq: 1, body: '/a' });
  expect((await own.batches()).batches).toMatchObject([{ id, succeeded: 1 }]);
  await own.stop();
  await expect(fetch(own.url)).rejects.toThrow();
  await expect(startFetchyard({ limit: {} })).rejects.toThrow('unknown field "limit"');
});

test('the stats keep a reading for every five seconds of the last 15 minutes', async () => {
  const clock = new VirtualClock();
  clock.settle = () => new Promise((resolve) => setImmediate(() => setImmediate(resolve)));
  const service = await yard({}, clock);
  await clock.advance(1_000_000);
  const { history, at } = await service.get('/v1/stats?history=true');
  expect([history.length, at - history[0].at]).toEqual([181, 900_000]);
});
