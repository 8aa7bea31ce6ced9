import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { getGlobalDispatcher, setGlobalDispatcher } from 'undici';
import { expect, onTestFinished, test, vi } from 'vitest';
import { freePort } from '../../scripts/lib/listen.js';
import * as exported from '../../src/client/public.js';
import { hangingOrigin, origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { newStore, until, urlsOn, yard } from '../support/yard.js';

const { Fetchyard, FetchyardError } = exported;

test('it exports two values, and loads no server code', () => {
  const importsOf = (file) =>
    [...readFileSync(file, 'utf8').matchAll(/from '(.+?)'/g)].flatMap(([, path]) =>
      path.startsWith('.') ? [join(dirname(file), path), ...importsOf(join(dirname(file), path))] : [path],
    );
  expect(Object.keys(exported).sort()).toEqual(['Fetchyard', 'FetchyardError']);
  expect(importsOf('dist/client/public.js').filter((path) => !/^node:|^dist\/client\//.test(path))).toEqual(
    [],
  );
});

test('a failed job is a result, and a refusal is an error', async () => {
  const [site, service] = [await origin(), await yard({ server: { apiKeys: ['k'] } })];
  const client = new Fetchyard({ url: service.url, apiKey: 'k' });
  expect([(await client.fetch(`${site.url}/a`)).body, (await client.fetch('nope')).error.code]).toEqual([
    '/a',
    'invalid_url',
  ]);
  await expect(client.submit([{ url: site.url, retries: -1 }])).rejects.toMatchObject({
    status: 400,
    code: 'invalid_input',
  });
  await expect(client.results('nope').next()).rejects.toBeInstanceOf(FetchyardError);
});

test('results go on from the last seq across a restart', async () => {
  const site = await origin();
  const config = { store: await newStore(), server: { port: await freePort() } };
  const first = await yard({ ...config, limits: { hosts: { default: { rate: 0.001, burst: 10 } } } });
  const client = new Fetchyard({ url: first.url });
  const seen = [];
  for await (const { seq } of client.results((await client.submit(urlsOn(site, 50))).id)) {
    if (seen.push(seq) === 10) await first.stop().then(() => yard(config));
  }
  expect(seen).toEqual(range(50, (n) => n + 1));
});

test('a signal cancels a fetch, and ends a stream without cancelling its batch', async () => {
  const [site, service] = [await hangingOrigin(), await yard()];
  const client = new Fetchyard({ url: service.url });
  const abort = new AbortController();
  const { id } = await client.submit([site.url]);
  const calls = Promise.allSettled([client.fetch(site.url, abort), client.results(id, abort).next()]);
  await until('both run', () => site.sockets.size === 2);
  abort.abort();
  expect((await calls).map(({ reason }) => reason.name)).toEqual(['AbortError', 'AbortError']);
  await until('one closes', () => site.sockets.size === 1);
  expect([(await client.status(id)).state, (await client.cancel(id)).state]).toEqual([
    'running',
    'cancelled',
  ]);
});

test('one URL given to submit is one job', async () => {
  const [site, service] = [await origin(), await yard()];
  expect((await new Fetchyard({ url: service.url }).submit(site.url)).total).toBe(1);
});

test('an address that is given wrongly is refused at once', () => {
  expect(() => new Fetchyard({ url: 'localhost:8080' })).toThrow('must start with http://');
  expect(() => new Fetchyard('http://127.0.0.1:1')).toThrow('new Fetchyard({ url })');
});

test('a 200 from some other server is an error, and is not tried for ever', async () => {
  const site = await origin((_, response) => response.setHeader('content-type', 'text/html').end('<p>Hello'));
  const client = new Fetchyard({ url: site.url });
  await expect(client.status('b')).rejects.toMatchObject({ code: 'unexpected_response' });
  await expect(client.results('b').next()).rejects.toMatchObject({ code: 'unexpected_response' });
});

test("fetch outwaits the process's own limit on an answer", async () => {
  const before = getGlobalDispatcher();
  const asked = [];
  setGlobalDispatcher(
    before.compose((dispatch) => (options, handler) => asked.push(options) && dispatch(options, handler)),
  );
  onTestFinished(() => setGlobalDispatcher(before));
  const [site, service] = [await origin(), await yard()];
  expect((await new Fetchyard(service).fetch(site.url)).ok).toBe(true);
  expect(asked).toMatchObject([{ headersTimeout: 0 }]);
});

test('aborting ends a stream that has begun, also after a garbage collection', async () => {
  const [quick, slow, service] = [await origin(), await hangingOrigin(), await yard()];
  const client = new Fetchyard({ url: service.url });
  const abort = new AbortController();
  const { id } = await client.submit([quick.url, slow.url]);
  const results = client.results(id, abort)[Symbol.asyncIterator]();
  await results.next();
  const second = results.next();
  await new Promise(setImmediate);
  setFlagsFromString('--expose-gc');
  runInNewContext('gc')();
  abort.abort();
  await expect(second).rejects.toMatchObject({ name: 'AbortError' });
});

test('an option in the wrong place is warned of', async () => {
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const [site, client] = [await origin(), new Fetchyard({ url: (await yard()).url })];
  await client.submit([site.url], { name: 'n', delayMs: 1000 });
  await client.fetch(site.url, { retries: 0 });
  expect(warn.mock.calls.flat()).toEqual([
    expect.stringMatching(/delayMs.*"defaults"/),
    expect.stringContaining('retries'),
  ]);
});

test('it gives up on a server whose streams always break after their headers', async () => {
  const broken = await origin((_, response) =>
    response.writeHead(200, { 'content-type': 'application/x-ndjson' }).write('{', () => response.destroy()),
  );
  const results = new Fetchyard({ url: broken.url }).results('b_1', { reconnectForMs: 200 });
  await expect(results[Symbol.asyncIterator]().next()).rejects.toThrow();
  expect(broken.requests.length).toBeGreaterThan(1);
});

test.each([Buffer.from('hi'), new Uint8Array(2), new URLSearchParams('a=1'), new FormData()])(
  'a body that JSON would mangle is refused: %#',
  async (body) => {
    const [site, client] = [await origin(), new Fetchyard({ url: (await yard()).url })];
    const job = { url: site.url, method: 'POST', body };
    for (const call of [
      () => client.fetch(job),
      () => client.submit([job]),
      () => client.submit([site.url], { defaults: { body } }),
    ])
      await expect(call()).rejects.toThrow('A body must be text');
    expect(site.requests).toEqual([]);
  },
);
