// Makes the `hosts` section ready for use: `${NAME}` filled from the environment, and files read.

import { X509Certificate } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { closedObject, headersSchema, messageOf, validate } from '../job/index.js';
import { contextOf, type HostSettings, type TlsSettings } from '../workers/index.js';
import type { Config } from './schema.js';
import { type Variables, withVariables } from './variables.js';

const FILES = ['cert', 'key', 'ca'] as const;

/** @param folder Where a relative path is looked for first: beside the configuration file. */
export function readHostSettings(
  hosts: Config['hosts'],
  variables: Variables,
  folder = '.',
): Record<string, HostSettings> {
  const read = (path: string): string => {
    if (path.includes('-----BEGIN')) return path;
    return readFileSync(existsSync(resolve(folder, path)) ? resolve(folder, path) : path, 'utf8');
  };

  function settle({ headers, tls }: Config['hosts'][string]): HostSettings {
    const values = Object.entries(headers ?? {}).map(([name, value]) => [name, value.trim()]);
    for (const name of FILES) if (tls?.[name]) tls[name] = read(tls[name]);
    if (tls) checkTls(tls);
    return {
      ...validate(closedObject({ headers: headersSchema }), { headers: Object.fromEntries(values) }, 'It'),
      tls,
    };
  }

  return Object.fromEntries(
    Object.entries(hosts).map(([pattern, settings]) => {
      try {
        return [pattern, settle(withVariables(settings, variables))];
      } catch (error) {
        throw new Error(`hosts[${JSON.stringify(pattern)}] cannot be used: ${messageOf(error)}`, {
          cause: error,
        });
      }
    }),
  );
}

function checkTls(tls: TlsSettings): void {
  // One file often holds both.
  if (tls.cert?.includes('PRIVATE KEY')) tls.key ??= tls.cert;
  if (!tls.cert !== !tls.key) throw new Error('A client certificate needs both tls.cert and tls.key.');
  try {
    if (tls.ca) new X509Certificate(tls.ca);
    contextOf(tls);
  } catch (error) {
    throw new Error(`Its tls files must be PEM, and the key must fit the certificate (${messageOf(error)}).`);
  }
}
