import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib';
import { parse } from 'csv-parse/sync';
import { expect, test } from 'vitest';
import { origin } from '../support/origins.js';
import { newStore, yard } from '../support/yard.js';

const TEXT = '<p class="note">café \\ 5 €</p>\n'.repeat(900);
const LATIN = '<p>café</p>\n'.repeat(2000);

/** By path: the coding, the charset, the bytes sent and the text expected. */
const PAGES = {
  '/gzip': ['gzip', 'utf-8', gzipSync(TEXT), TEXT],
  '/br': ['br', 'utf-8', brotliCompressSync(TEXT), TEXT],
  '/deflate': ['deflate', 'utf-8', deflateSync(TEXT), TEXT],
  '/plain': ['identity', 'utf-8', Buffer.from(TEXT), TEXT],
  '/bom': ['gzip', 'utf-8', gzipSync(`\ufeff${TEXT}`), TEXT],
  '/latin': ['gzip', 'windows-1252', gzipSync(Buffer.from(LATIN, 'latin1')), LATIN],
  '/small': ['gzip', 'utf-8', gzipSync('hi'), 'hi'],
};

test.each([
  ['sqlite', 0],
  ['sqlite', 1],
  ['postgres', 0],
])('a large page reads the same live and from %s, in every format (%i threads)', async (kind, threads) => {
  const site = await origin(({ url }, response) => {
    const [coding, charset, bytes] = PAGES[url];
    const headers = { 'content-encoding': coding, 'content-type': `text/html; charset=${charset}` };
    response.writeHead(200, headers).end(bytes);
  });
  const service = await yard({ store: await newStore(kind), threads });
  const live = await service.run(Object.keys(PAGES).map((path) => site.url + path));
  const expected = Object.values(PAGES).map((page) => page[3]);
  expect(live.map(({ body }) => body)).toEqual(expected);

  const [{ id }] = (await service.get('/v1/batches')).batches;
  const read = async (query, headers) =>
    (await service.call(`/v1/batches/${id}/results?order=input${query}`, { headers })).text();
  expect(await service.results(id, '?order=input')).toEqual(live);
  const events = (await read('', { accept: 'text/event-stream' })).matchAll(/^data: (\{"seq".*)$/gm);
  expect([...events].map(([, line]) => JSON.parse(line))).toEqual(live);
  expect(parse(await read('&format=csv'), { columns: true }).map(({ body }) => body)).toEqual(expected);
});
