/** A setting that a flag or a variable can give. */
export interface Override {
  /** The flag without its dashes. The variable is this in capitals, after `FETCHYARD_`. */
  name: string;
  path: string;
  /** What help shows for the value. None for a switch. */
  value?: 'N' | 'ADDR' | 'DIR' | 'URL' | 'LEVEL' | 'LIST' | 'SECRET';
  help: string;
  /** Whether `fetchyard fetch` takes it too. */
  isForFetch?: boolean;
}

export const OVERRIDES: readonly Override[] = [
  { name: 'listen', path: 'server.listen', value: 'ADDR', help: 'address to listen on (default 127.0.0.1)' },
  {
    name: 'port',
    path: 'server.port',
    value: 'N',
    help: 'port to listen on; 0 picks a free one (default 8080)',
  },
  { name: 'data', path: 'store.data', value: 'DIR', help: 'folder for the SQLite store (default ./data)' },
  {
    name: 'files',
    path: 'store.files',
    value: 'DIR',
    help: 'folder or s3://bucket/prefix for downloads (default: files, in --data)',
  },
  {
    name: 'database-url',
    path: 'store.databaseUrl',
    value: 'URL',
    help: 'use PostgreSQL, and join the nodes on it',
  },
  {
    name: 'allow-unauthenticated',
    path: 'server.allowUnauthenticated',
    help: 'listen beyond loopback without an API key',
  },
  { name: 'log-level', path: 'server.logLevel', value: 'LEVEL', help: 'debug, info, warn, error or silent' },
  { name: 'api-key', path: 'server.apiKeys', value: 'SECRET', help: 'a key that callers must send' },
  { name: 'callback-secret', path: 'callbacks.secret', value: 'SECRET', help: 'signs callbacks' },
  ...(
    [
      { name: 'allow-private', path: 'egress.allowPrivate', help: 'allow loopback and private addresses' },
      {
        name: 'allow',
        path: 'egress.allow',
        value: 'LIST',
        help: 'CIDRs and hosts to allow, separated by commas',
      },
      {
        name: 'deny',
        path: 'egress.deny',
        value: 'LIST',
        help: 'CIDRs and hosts to refuse, separated by commas',
      },
      {
        name: 'proxy',
        path: 'egress.proxy',
        value: 'URL',
        help: 'an http, https, socks5 or socks5h proxy; or env, for HTTP_PROXY, HTTPS_PROXY and NO_PROXY',
      },
      {
        name: 'host-rate',
        path: 'limits.hosts.default.rate',
        value: 'N',
        help: 'requests a second to each host; 0 is no limit (default 10)',
      },
      {
        name: 'host-burst',
        path: 'limits.hosts.default.burst',
        value: 'N',
        help: "requests to a host at once after a lull (default: a second's worth)",
      },
      {
        name: 'host-concurrency',
        path: 'limits.hosts.default.concurrency',
        value: 'N',
        help: 'requests in flight to each host; 0 is no limit (default 8)',
      },
      {
        name: 'global-rate',
        path: 'limits.global.rate',
        value: 'N',
        help: 'requests a second in all; 0 is no limit (default 0)',
      },
      {
        name: 'workers',
        path: 'pools.default.workers',
        value: 'N',
        help: 'workers in the default pool (default 4)',
      },
      {
        name: 'depth',
        path: 'pools.default.depth',
        value: 'N',
        help: 'requests that one worker runs at a time (default 64, or up to 128 without --workers)',
      },
      {
        name: 'threads',
        path: 'threads',
        value: 'N',
        help: 'threads to run workers on; 0 is the main one (default 0)',
      },
    ] as const
  ).map((override) => ({ ...override, isForFetch: true })),
];

export function variableOf(name: string): string {
  return `FETCHYARD_${name.toUpperCase().replaceAll('-', '_')}`;
}
