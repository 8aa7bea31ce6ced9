import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { parseConfig } from '../src/config/load-config.js';
import { ERROR_CODES, REFUSAL_CODES } from '../src/job/errors.js';
import { yard } from './support/yard.js';

const PAGES = [
  'README.md',
  ...readdirSync('docs').flatMap((name) => (name.endsWith('.md') ? `docs/${name}` : [])),
];
const read = (path) => readFileSync(path, 'utf8');
const anchorsOf = (path) =>
  [...read(path).matchAll(/^#+ (.*)/gm)].map(([, title]) => title.toLowerCase().replaceAll(' ', '-'));

test('every link leads somewhere', () => {
  const broken = PAGES.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https:)([^)#]*)#?([^)]*)\)/g)].flatMap(([link, file, anchor]) => {
      const path = file ? join(dirname(page), file) : page;
      return existsSync(path) && (!anchor || anchorsOf(path).includes(anchor)) ? [] : `${page} ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});

test('the example settings are valid', () => {
  const examples = [
    ...(read('docs/limits.md') + read('docs/configuration.md')).matchAll(/```yaml\n(.*?)```/gs),
  ];
  const [limits, , pools] = examples.slice(0, 3).map(([, text]) => parseConfig(parse(text)));
  expect([limits.limits.global.rate, pools.pools.egress.depth]).toEqual([500, 16]);
});

test('every error code and metric is documented', async () => {
  const metrics = await (await (await yard()).call('/metrics')).text();
  const names = [...ERROR_CODES, ...REFUSAL_CODES, ...metrics.match(/(?<=# TYPE fetchyard_)\w+/g)];
  const text = read('docs/api.md') + read('docs/operations.md');
  expect(names.filter((name) => !new RegExp(`\`${name}[\`{]`).test(text))).toEqual([]);
});
