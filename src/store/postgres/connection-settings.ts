// A database URL, read as libpq reads it. The driver has its own idea of `sslmode`.
import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import type pg from 'pg';
import { parseIntoClientConfig } from 'pg-connection-string';

const TLS_PARAMETER = /(?<=[?&])(?:ssl(?:mode|rootcert|cert|key)?|uselibpqcompat)=[^&]*&?/g;
const MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'];
/** The driver's own spellings. */
const OLDER_MODES: Record<string, string> = {
  true: 'verify-full',
  1: 'verify-full',
  false: 'disable',
  0: 'disable',
  'no-verify': 'require',
};

export type Tls = pg.ClientConfig['ssl'];

/** With the kinds of connection to try, in order. */
export function connectionSettings(
  url: string,
  env: NodeJS.ProcessEnv,
): { config: pg.ClientConfig; ways: Tls[] } {
  const query = new URLSearchParams(url.match(TLS_PARAMETER)?.join('&'));
  const config = parseIntoClientConfig(url.replace(TLS_PARAMETER, ''));
  const setting = (name: string): string | undefined =>
    query.get(name) || env[`PG${name.toUpperCase()}`] || undefined;
  const file = (name: string, usual: string): string | undefined => {
    const fallback = join(homedir(), '.postgresql', usual);
    const path = setting(name) ?? (existsSync(fallback) ? fallback : undefined);
    return path && readFileSync(path, 'utf8');
  };
  const trustsSystem = setting('sslrootcert') === 'system';
  const written =
    query.get('sslmode') ?? query.get('ssl') ?? env.PGSSLMODE ?? (trustsSystem ? 'verify-full' : 'prefer');
  const mode = OLDER_MODES[written] ?? written;
  if (!MODES.includes(mode)) throw new Error(`sslmode must be one of ${MODES.join(', ')}, not "${written}"`);
  if (mode === 'disable' || (config.host || env.PGHOST)?.startsWith('/')) return { config, ways: [false] };

  const ca = trustsSystem ? undefined : file('sslrootcert', 'root.crt');
  const tls = {
    ca,
    cert: file('sslcert', 'postgresql.crt'),
    key: file('sslkey', 'postgresql.key'),
    rejectUnauthorized: ca !== undefined || mode.startsWith('verify'),
    // Any public authority's word is worth nothing without the name.
    ...(ca !== undefined && mode !== 'verify-full' && { checkServerIdentity: () => undefined }),
  };
  return { config, ways: mode === 'prefer' ? [tls, false] : mode === 'allow' ? [false, tls] : [tls] };
}
