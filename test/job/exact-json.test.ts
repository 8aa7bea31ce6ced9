import { expect, test } from 'vitest';
import { parseExactJson } from '../../src/job/exact-json.js';
import { origin } from '../support/origins.js';
import { yard } from '../support/yard.js';

const ID = '1234567890123456789';

test('a long number is found between any strings, however many escapes they have', () => {
  const [lines, tricky] = ['\n'.repeat(5_000_000), `\\" ${ID} \\`];
  const parsed = parseExactJson(`[${JSON.stringify(lines)},${ID},${JSON.stringify(tricky)},-${ID},${ID}.5]`);
  expect([parsed[0] === lines, ...parsed.slice(1)]).toEqual([true, ID, tricky, `-${ID}`, Number(ID)]);
  expect(() => parseExactJson(`[${ID},"${'\\"'.repeat(500_000)}`)).toThrow(SyntaxError);
});

test('it reaches a body as a number from a template, a record and a cursor', async () => {
  const site = await origin((_, response) => response.end(`{"number":${ID},"text":"${ID}","list":[${ID}]}`));
  const service = await yard();
  const template = `{"url":"${site.url}/{id}","method":"POST","meta":["{id}"],"body":{"a":${ID},"b":"{id}","c":"#{id}","d":"{text}"}}`;
  const [result] = await service.run(
    `{"id":${ID},"text":"${ID}"}`,
    `&template=${encodeURIComponent(template)}`,
  );
  expect(result).toMatchObject({ ref: ID, meta: [ID], url: `${site.url}/${ID}` });
  for (const value of ['$.number', '$.text', '$.list'])
    await service.run([{ url: site.url, method: 'POST', body: {}, next: { value, field: '/after' } }]);
  expect(site.requests.map(({ body }) => body)).toEqual([
    `{"a":${ID},"b":${ID},"c":"#${ID}","d":"${ID}"}`,
    '{}',
    `{"after":${ID}}`,
    '{}',
    `{"after":"${ID}"}`,
    '{}',
    `{"after":[${ID}]}`,
  ]);
});
