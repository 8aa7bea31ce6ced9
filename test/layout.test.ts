import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';
import { expect, test } from 'vitest';

/** What each folder may import. */
const MAY_IMPORT = {
  base: [],
  job: ['base'],
  ratelimit: ['base', 'job'],
  workers: ['base', 'job'],
  balancer: ['base', 'job', 'ratelimit', 'workers'],
  store: ['base', 'job'],
  intake: ['base', 'job'],
  batches: ['base', 'job', 'ratelimit', 'workers', 'store', 'intake', 'balancer'],
  metrics: ['base', 'job', 'ratelimit', 'workers', 'balancer', 'store', 'batches'],
  api: ['base', 'job', 'ratelimit', 'balancer', 'store', 'intake', 'batches', 'metrics'],
  config: ['job', 'ratelimit', 'workers'],
  client: ['job'],
  service: [
    'base',
    'job',
    'ratelimit',
    'workers',
    'balancer',
    'store',
    'batches',
    'metrics',
    'api',
    'config',
    'client',
  ],
  cli: ['base', 'job', 'batches', 'config', 'service', 'client'],
  dashboard: ['job', 'balancer', 'metrics'],
};

const ONLY_IMPORTER = {
  'prom-client': 'metrics',
  express: 'api',
  undici: 'workers',
  'better-sqlite3': 'store',
  pg: 'store',
  '@aws-sdk': 'store',
};

const imports = readdirSync('src', { recursive: true })
  .filter((file) => file.endsWith('.ts'))
  .flatMap((file) =>
    [...readFileSync(join('src', file), 'utf8').matchAll(/(?:\bfrom |\bimport ?\(?)'([^']+)'/g)].map(
      ([, name]) => ({ file, folder: file.split(sep)[0], name }),
    ),
  );

test('no folder may import one that is listed after it', () => {
  const folders = Object.keys(MAY_IMPORT);
  for (const [at, folder] of folders.entries())
    expect(folders.slice(0, at)).toEqual(expect.arrayContaining(MAY_IMPORT[folder]));
});

test('imports run one way', () => {
  expect(readdirSync('src').sort()).toEqual(Object.keys(MAY_IMPORT).sort());
  const wrong = imports.filter(({ file, folder, name }) => {
    const [target] = relative('.', join(dirname(file), name)).split(sep);
    return target !== folder && !MAY_IMPORT[folder].includes(target);
  });
  expect(wrong).toEqual([]);
});

const inner = imports
  .filter(({ name }) => name.startsWith('.'))
  .map(({ file, folder, name }) => ({
    file,
    folder,
    target: join(dirname(file), name).replace(/js$/, 'ts'),
  }));

test('other folders import only the entry module of a folder', () => {
  const isEntry = (target) => target === join(target.split(sep)[0], 'index.ts');
  expect(inner.filter(({ folder, target }) => !target.startsWith(folder + sep) && !isEntry(target))).toEqual(
    [],
  );
});

test('no files import each other in a cycle, even for types', () => {
  const cleared = new Set();
  function visit(file, path) {
    if (path.includes(file)) expect.fail([...path.slice(path.indexOf(file)), file].join(' -> '));
    if (cleared.has(file)) return;
    for (const edge of inner) if (edge.file === file) visit(edge.target, [...path, file]);
    cleared.add(file);
  }
  for (const { file } of inner) visit(file, []);
  expect(cleared.size).toBeGreaterThan(100);
});

test.each(Object.entries(ONLY_IMPORTER))('%s is imported by %s alone', (library, owner) => {
  const importers = imports.filter(({ name }) => name.split('/')[0] === library).map(({ folder }) => folder);
  expect(new Set(importers)).toEqual(new Set([owner]));
});

test('the SQLite store makes no native object for a single call, since collecting one aborts Node 24', () => {
  const sources = readdirSync('src/store/sqlite').map((name) =>
    readFileSync(`src/store/sqlite/${name}`, 'utf8'),
  );
  expect(sources.join('').match(/\.(?:iterate|pragma|prepare)\(.*/g)).toEqual(['.prepare(text);']);
});
