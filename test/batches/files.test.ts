import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { startS3 } from '../../scripts/lib/s3.js';
import { fileOrigin, filesIn, sha256Of } from '../support/file-origin.js';
import { origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { folder, linesOf, newStore, STORES, until, urlsOn, yard, yardProcess } from '../support/yard.js';

const MiB = 2 ** 20;
const bytesOf = async (response) => Buffer.from(await (await response).arrayBuffer());
const bodyOf = (service, id, index, headers) =>
  service.call(`/v1/batches/${id}/results/${index}/body`, { headers });

async function setUp(kind = 'sqlite', config = {}) {
  const files = folder();
  const store = { ...(await newStore(kind)), files };
  return { files, store, service: await yard({ store, ...config }) };
}

async function download(service, jobs) {
  const { id } = await service.submit(jobs, '?response=file');
  return { id, results: await service.results(id, '?order=input') };
}

describe.each(STORES)('on %s', (kind) => {
  test('retention removes the files of one batch after another', async () => {
    const [site, files] = [await fileOrigin(100), folder()];
    const service = await yard({ store: { ...(await newStore(kind)), files, retentionHours: 1e-4 } });
    for (const _ of range(2)) {
      expect(await service.run([site.url], '&response=file')).toMatchObject([{ ok: true }]);
      await until('its file is gone', () => filesIn(files).length === 0);
    }
  });

  test('files are stored, served by range, archived, and deleted with their batch', async () => {
    const [site, missing] = [
      await fileOrigin(3 * MiB),
      await origin((_, response) => response.writeHead(404).end('no')),
    ];
    const { service, files } = await setUp(kind);
    const sha256 = sha256Of(site.content);
    const { id, results } = await download(service, [
      `${site.url}/a/cat.png`,
      { url: site.url, saveAs: 'x/Same.png', sha256: sha256.toUpperCase() },
      { url: site.url, saveAs: 'x/same.png' },
      { url: site.url, sha256: sha256Of('other') },
      missing.url,
      { url: site.url, maxBodyBytes: MiB },
    ]);
    expect(results.map(({ error }) => error?.code)).toEqual([
      undefined,
      undefined,
      undefined,
      'checksum',
      'http_status',
      'body_too_large',
    ]);
    expect(results[0]).toMatchObject({
      file: `${site.host.replace(':', '_')}/a/cat.png`,
      sha256,
      bytes: 3 * MiB,
    });
    expect([results[0].body, results[4].body, await service.get(`/v1/batches/${id}/results/1`)]).toEqual([
      undefined,
      'no',
      results[1],
    ]);
    await until('no more than the three are kept', () => filesIn(files).length === 3);

    const part = await bodyOf(service, id, 0, { range: 'bytes=-10' });
    expect([part.status, part.headers.get('content-type'), await bytesOf(part)]).toEqual([
      206,
      'application/octet-stream',
      site.content.subarray(-10),
    ]);
    const statuses = [[0, { range: 'bytes=9999999-' }], [3], [4], [6], ['x']].map(
      async (args) => (await bodyOf(service, id, ...args)).status,
    );
    expect(await Promise.all(statuses)).toEqual([416, 404, 200, 404, 400]);

    const out = folder();
    execFileSync('tar', ['-x', '-C', out], {
      input: await bytesOf(service.call(`/v1/batches/${id}/results?format=tar`)),
    });
    const saved = linesOf(readFileSync(join(out, 'manifest.ndjson'), 'utf8')).flatMap(
      ({ file }) => file ?? [],
    );
    expect(new Set(saved.map((file) => file.toLowerCase())).size).toBe(3);
    expect(saved.map((file) => sha256Of(readFileSync(join(out, file))))).toEqual(Array(3).fill(sha256));

    await service.call(`/v1/batches/${id}`, { method: 'DELETE' });
    await until('they are gone', () => !existsSync(join(files, id)));
  });

  test.each([
    ['text/plain', Buffer.from('é"\n'.repeat(MiB))],
    ['image/png', randomBytes(5 * MiB)],
  ])('a large inline body of %s is stored in parts, and read back whole', async (type, content) => {
    const site = await origin((_, response) => response.setHeader('content-type', type).end(content));
    const { service } = await setUp(kind);
    const { id } = await service.submit([
      { url: site.url, sha256: sha256Of(content) },
      { url: site.url, sha256: sha256Of(''), response: 'none' },
      { url: site.url, sha256: sha256Of(content), method: 'HEAD' },
    ]);
    await service.results(id);
    const [{ body, bodyEncoding }, { error }, head] = await service.results(id, '?order=input');
    expect([Buffer.from(body, bodyEncoding), await bytesOf(bodyOf(service, id, 0))].map(sha256Of)).toEqual(
      Array(2).fill(sha256Of(content)),
    );
    expect([error.code, head.ok]).toEqual(['checksum', true]);
  });

  test('a lost race, a cancel and a crash leave no file that no result names', async () => {
    const [slow, quick] = [await fileOrigin(MiB, { cutAfter: 1000, hangs: true }), await fileOrigin(MiB)];
    const { service, files } = await setUp(kind);
    const { id } = await service.submit(
      [{ urls: [slow.url, quick.url], hedgeAfterMs: 400 }, slow.url],
      '?response=file',
    );
    await service.untilStatus(id, ({ succeeded }) => succeeded === 1);
    // As a crash between storing a file and committing its result would leave it.
    writeFileSync(join(files, id, '1-0123456789abcdef'), 'stray');
    await service.act(id, 'cancel');
    await until('one is left', () => filesIn(files).length === 1);
    expect(await bytesOf(bodyOf(service, id, 0))).toHaveLength(MiB);
  });
});

test.each([0, 1])(
  'a download that keeps breaking carries on at no cost in retries, with %d threads',
  async (threads) => {
    const site = await fileOrigin(5 * MiB, { cutAfter: MiB });
    const { results } = await download((await setUp('sqlite', { threads })).service, [site.url]);
    expect(results[0]).toMatchObject({
      ok: true,
      status: 200,
      attempts: 5,
      sha256: sha256Of(site.content),
      headers: { 'content-length': `${5 * MiB}` },
    });
    expect(site.requests.map(({ headers }) => headers.range)).toEqual([
      undefined,
      ...range(4, (n) => `bytes=${(n + 1) * MiB}-`),
    ]);
  },
);

test('so does one that keeps falling silent', async () => {
  const site = await fileOrigin(4 * MiB, { cutAfter: MiB, hangs: true });
  const job = { url: site.url, timeoutMs: 1000, retries: 1 };
  const { results } = await download((await setUp()).service, [job]);
  expect(results[0]).toMatchObject({ ok: true, sha256: sha256Of(site.content) });
  expect(results[0].attempts).toBeGreaterThanOrEqual(4);
});

test('a server that ignores Range, or gives only a weak ETag, and always breaks still ends the job', async () => {
  const sites = [
    await fileOrigin(MiB, { cutAfter: 1000, ignoresRange: true }),
    await fileOrigin(MiB, { cutAfter: 1000, headers: { etag: 'W/"a"' } }),
  ];
  const { results } = await download(
    (await setUp()).service,
    sites.map(({ url }) => url),
  );
  expect(results.map(({ error, attempts }) => [error.code, attempts])).toEqual([
    ['reset', 4],
    ['reset', 3],
  ]);
});

test.each([false, true])(
  'after kill -9 it carries on, or starts over if the file has changed (%s)',
  async (changes) => {
    const [site, store] = [await fileOrigin(2 * MiB, { cutAfter: MiB, hangs: true }), await newStore()];
    const first = await yardProcess({ store });
    const { id } = await first.submit([site.url], '?response=file');
    await until('there is a checkpoint', () =>
      filesIn(store.data).some(
        (name) => name.endsWith('.json') && readFileSync(join(store.data, name)).includes(`${MiB}`),
      ),
    );
    await first.stop('SIGKILL');
    Object.assign(site, { cutAfter: Infinity }, changes && { content: randomBytes(MiB / 2) });
    const second = await yard({ store });
    expect(await second.results(id)).toMatchObject([{ sha256: sha256Of(site.content) }]);
    expect([site.requests[1].headers.range, sha256Of(await bytesOf(bodyOf(second, id, 0)))]).toEqual([
      `bytes=${MiB}-`,
      sha256Of(site.content),
    ]);
  },
);

test('timeoutMs bounds each silence and not the whole, and a labelled .tar.gz stays compressed', async () => {
  const archive = gzipSync('a tar');
  const site = await origin(({ url }, response) => {
    if (url === '/a.tar.gz') return response.setHeader('content-encoding', 'gzip').end(archive);
    let left = 15;
    const drip = setInterval(
      () => (--left > 0 ? response.write('x') : url === '/drip' && response.end()),
      50,
    );
    response.on('close', () => clearInterval(drip));
  });
  const { results } = await download(
    (await setUp()).service,
    ['a.tar.gz', 'drip', 'stall'].map((path) => ({ url: `${site.url}/${path}`, timeoutMs: 500, retries: 0 })),
  );
  expect(results).toMatchObject([
    { sha256: sha256Of(archive) },
    { bytes: 14 },
    { error: { code: 'timeout' } },
  ]);
});

test('while files cannot be written their batches wait, others run, and all goes on once they can', async () => {
  const [site, { service, files }] = [await fileOrigin(1000), await setUp()];
  const { id } = await service.submit(urlsOn(site, 300), '?response=file&retries=0&delayMs=300');
  mkdirSync(join(files, 'partial'));
  writeFileSync(join(files, 'partial', id), 'in the way');
  await until('it is noticed', () => service.logs.join().includes('could not be written'));
  expect([(await service.run([site.url]))[0].ok, (await service.status(id)).pending]).toEqual([true, 300]);
  rmSync(join(files, 'partial', id));
  expect((await service.results(id)).filter(({ ok }) => ok).length).toBe(300);
});

test('what cannot be done is refused, with the way out', async () => {
  const [alone, clustered] = [await yard(), await yard({ store: await newStore('postgres') })];
  const detail = async (service, path, job) =>
    (await service.problem(`/v1/${path}`, { body: { url: 'a.test', response: 'file', ...job } })).detail;
  expect(await detail(clustered, 'batches')).toContain('store.files');
  expect(await detail(alone, 'fetch')).toContain('/v1/batches');
  expect(await detail(alone, 'batches', { response: 'auto', maxBodyBytes: 1e9 })).toContain('"file"');
  for (const saveAs of ['../a', '/a', 'a/../../b', 'a\\..\\b', 'C:a', 'a/', '', 'nul.txt', 'a\0'])
    expect(await detail(alone, 'batches', { saveAs })).toContain('saveAs must be');
});

test('two nodes share a bucket, with a multipart upload for a large file', async () => {
  const s3 = await startS3();
  onTestFinished(s3.close);
  onTestFinished(vi.unstubAllEnvs);
  for (const [name, value] of Object.entries(s3.env)) vi.stubEnv(name, value);
  const store = { ...(await newStore('postgres')), files: `${s3.url}/some/prefix` };
  const [large, small, a, b] = [
    await fileOrigin(20 * MiB),
    await fileOrigin(0),
    await yardProcess({ store }),
    await yard({ store }),
  ];
  const { id } = await download(a, [large.url, ...urlsOn(small, 20)]);
  expect(sha256Of(await bytesOf(bodyOf(b, id, 0)))).toBe(sha256Of(large.content));
  expect([await bytesOf(bodyOf(b, id, 0, { range: 'bytes=5-6' })), await bytesOf(bodyOf(b, id, 1))]).toEqual([
    large.content.subarray(5, 7),
    Buffer.alloc(0),
  ]);
  const stored = () =>
    filesIn(s3.folder).filter((name) => name.includes(`some/prefix/${id}/`) && name.endsWith('_object'));
  expect(stored()).toHaveLength(21);
  await b.call(`/v1/batches/${id}`, { method: 'DELETE' });
  await until('they are gone', () => stored().length === 0);
  await expect(yard({ store: { files: 's3://missing' } })).rejects.toThrow('store.files');
  const kept = await download(a, [small.url]);
  await s3.close();
  expect((await b.problem(`/v1/batches/${kept.id}/results/0/body`)).code).toBe('store_unavailable');
  await b.call(`/v1/batches/${kept.id}`, { method: 'DELETE' });
  await until('the failed sweep is logged', () =>
    b.logs.some((line) => line.includes('bucket in store.files')),
  );
});

test("a tar unpacks whole although one file's name is another's folder", async () => {
  const [site, { service }, out] = [await origin(), await setUp(), folder()];
  const jobs = ['docs', 'docs/intro', 'a/b', 'A', 'manifest.ndjson/x'].map((saveAs, n) => ({
    url: `${site.url}/${n}`,
    saveAs,
  }));
  const { id } = await download(service, jobs);
  const input = await bytesOf(service.call(`/v1/batches/${id}/results?format=tar&order=input`));
  execFileSync('tar', ['-x', '-C', out], { input });
  const read = (name) => readFileSync(join(out, name), 'utf8');
  expect(linesOf(read('manifest.ndjson')).map(({ file }) => read(file))).toEqual(range(5, (n) => `/${n}`));
});

test.each([
  ['another coding', { 'content-encoding': 'gzip' }, 206, 'bytes 1000-1999/2000'],
  ['another length', {}, 206, 'bytes 1000-1999/3000'],
  ['a refusal', {}, 400],
  ['a failed precondition', {}, 412],
])('a download starts over if its range is answered with %s', async (_, own, status, range = '') => {
  const dated = { 'last-modified': 'Mon, 01 Jan 2024 00:00:00 GMT' };
  const site = await origin(({ headers }, response) => {
    if (headers.range)
      return response.writeHead(status, { ...dated, ...own, 'content-range': range }).end('b'.repeat(1000));
    response.writeHead(200, { ...dated, 'content-length': 2000 });
    if (site.requests.length > 1) response.end('a'.repeat(2000));
    else response.write('a'.repeat(1000), () => response.socket.end());
  });
  const [result] = await (await yard()).run([site.url], '&response=file');
  expect([result.sha256, site.requests.map(({ headers }) => headers.range)]).toEqual([
    sha256Of('a'.repeat(2000)),
    [undefined, 'bytes=1000-', undefined],
  ]);
});

test('a download carries on with a 206 that does not repeat its coding', async () => {
  const site = await origin(({ headers }, response) => {
    if (headers.range) return response.writeHead(206, { 'content-range': 'bytes 2-3/4' }).end('cd');
    response.writeHead(200, { etag: '"1"', 'content-length': 4, 'content-encoding': 'gzip' });
    response.write('ab', () => response.socket.end());
  });
  expect(await (await yard()).run([site.url], '&response=file')).toMatchObject([
    { sha256: sha256Of('abcd') },
  ]);
});
