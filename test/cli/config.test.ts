import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadConfig, parseConfig } from '../../src/config/load-config.js';
import { defaultDepth, socketBudget } from '../../src/config/open-files.js';
import { OVERRIDES } from '../../src/config/overrides.js';
import { folder } from '../support/yard.js';

function fileOf(yaml) {
  const path = join(folder(), 'fetchyard.yaml');
  writeFileSync(path, yaml);
  return path;
}

test('flags beat variables, which beat the file', () => {
  const config = fileOf(
    'server: { port: 1, listen: "::1" }\npools:\n  default: { workers: 1, depth: 1 }\ndefaults:\n',
  );
  const variables = {
    FETCHYARD_PORT: '2',
    FETCHYARD_WORKERS: '2',
    FETCHYARD_API_KEY: '007',
    FETCHYARD_ALLOW_PRIVATE: '1',
    FETCHYARD_DEPTH: '',
  };
  expect(loadConfig({ config, port: '3', 'host-rate': '0.5' }, variables)).toMatchObject({
    server: { port: 3, listen: '::1', apiKeys: ['007'] },
    pools: { default: { workers: 2, depth: 1 } },
    limits: { hosts: { default: { rate: 0.5 } } },
    egress: { allowPrivate: true },
  });
});

test('the example file holds the defaults, and an empty one does too', () => {
  const hosts = { default: { rate: 10, concurrency: 8 } };
  expect(loadConfig({ config: 'config/fetchyard.yaml' }, {})).toEqual(
    parseConfig({ limits: { global: { rate: 0 }, hosts } }),
  );
  expect(loadConfig({ config: fileOf('') }, {})).toEqual(parseConfig({}));
});

test.each([
  ['server: { port: 70000 }', 'server.port must be a whole number from 0 to 65535, not 70000.'],
  ['server: { prot: 1 }', 'server has an unknown field "prot". The fields are: listen, port,'],
  [
    'limits: { hosts: { a.test: { rate: fast } } }',
    'limits.hosts["a.test"].rate must be a number, 0 or more, not "fast".',
  ],
  [
    'limits: { hosts: { "https://a.test": {} } }',
    'cannot have the key "https://a.test": it must be a host such as',
  ],
  [
    'pools: { p: { workers: [{ proxy: "socks://me:pw@a" }] } }',
    'pools.p.workers[0].proxy must be a URL that starts with http:// or https:// or socks5:// or socks5h://.',
  ],
  ['pools: { p: { workers: [{ prox: a }] } }', 'unknown field "prox"'],
  ['egress: { deny: [10.0.0.0/99] }', 'egress.deny[0] must be an address, a CIDR'],
  ['defaults: { pool: gpu }', 'pool must be one of default, not "gpu".'],
  ['server:\n  port: [', 'line 2'],
  ['limits:\n  hosts:\n    *.a.test: { rate: 1 }', 'Put a host pattern in quotes'],
  ['egress: { deny: [*.a.test] }', 'Put a host pattern in quotes'],
])('%s stops the start', (yaml, message) =>
  expect(() => loadConfig({ config: fileOf(yaml) }, {})).toThrow(message),
);

test('a bad flag or variable is named', () => {
  expect(() => loadConfig({ depth: '0' }, {})).toThrow('--depth: pools.default.depth must be');
  expect(() => loadConfig({}, { FETCHYARD_ALLOW_PRIVATE: 'maybe' })).toThrow(
    'FETCHYARD_ALLOW_PRIVATE: egress.allowPrivate must be true or false',
  );
  const config = fileOf('pools: { default: { workers: [{ proxy: "http://p.test" }] } }');
  expect(() => loadConfig({ config, workers: '2' }, {})).toThrow('would drop the proxies');
});

test.each([
  [256, 32],
  [1024, 128],
  [Infinity, 128],
])('under a limit of %d open files, the default pool has a depth of %i', (limit, depth) =>
  expect(defaultDepth(socketBudget(limit))).toBe(depth),
);

test("a rate in a flag is for a second, whatever the file's period", () => {
  const rule = '{ rate: 30, periodMs: 60000 }';
  const config = fileOf(`limits: { global: ${rule}, hosts: { default: ${rule} } }`);
  const { limits } = loadConfig({ config, 'host-rate': '50', 'global-rate': '70' }, {});
  expect([limits.hosts.default, limits.global]).toEqual([{ rate: 50 }, { rate: 70 }]);
});

test('a secret can come from the environment, and is never its own placeholder', () => {
  const placeholder = '$'.concat('{KEY}');
  const config = fileOf(`server: { apiKeys: ["${placeholder}"] }\ndefaults: { body: "${placeholder}" }`);
  expect(loadConfig({ config }, { KEY: 'k\n' })).toMatchObject({
    server: { apiKeys: ['k'] },
    defaults: { body: placeholder },
  });
  expect(() => loadConfig({ config }, {})).toThrow('KEY is not set');
  expect(() => loadConfig({ config: fileOf('server: { apiKeys: [!env KEY] }') }, {})).toThrow('!env');
  expect(() => loadConfig({}, { FETCHYARD_PROXY: 'tcp://127.0.0.1:1' })).toThrow('FETCHYARD_PROXY');
});

test('a command fills the variables that are set, and needs none for a section that it does not use', () => {
  const [key, database] = ['$'.concat('{KEY}'), '$'.concat('{DB}')];
  const config = fileOf(`server: { apiKeys: ["${key}"] }\nstore: { databaseUrl: "${database}" }`);
  const ofFetch = OVERRIDES.filter(({ isForFetch }) => isForFetch);
  expect(loadConfig({ config }, { DB: 'postgres://db\r' }, ofFetch).store.databaseUrl).toBe('postgres://db');
  expect(loadConfig({ config }, {}, ofFetch).store.databaseUrl).toBeUndefined();
  expect(() => loadConfig({ config }, { KEY: 'k' })).toThrow('DB is not set');
});
