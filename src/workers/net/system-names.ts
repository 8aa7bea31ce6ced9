// What the operating system's own resolver would consult, and a plain DNS query does not.

import { readFileSync, statSync } from 'node:fs';
import { isIP } from 'node:net';
import { codeOf } from '../../job/index.js';

const CHECK_MS = 1000;
const MAX_NDOTS = 15;

export interface SystemNames {
  hosts: ReadonlyMap<string, string[]>;
  searchDomains: readonly string[];
  /** A name with fewer dots than this is tried under the search domains first. */
  ndots: number;
  /** Empty where the system keeps them somewhere else. */
  servers: readonly string[];
}

const SYSTEM_FILES = {
  hosts:
    process.platform === 'win32' ? `${process.env.SystemRoot}\\System32\\drivers\\etc\\hosts` : '/etc/hosts',
  resolvConf: '/etc/resolv.conf',
};

/** Returns a function that gives the names as they now stand. It is the same object until a file changes. */
export function watchSystemNames(files = SYSTEM_FILES, now = () => performance.now()): () => SystemNames {
  let last: { names: SystemNames; stamp: string; checkedAt: number } | undefined;
  return () => {
    if (last && now() - last.checkedAt < CHECK_MS) return last.names;
    const stamp = stampOf(files.hosts) + stampOf(files.resolvConf);
    const names =
      last?.stamp === stamp
        ? last.names
        : parseSystemNames(readIfPresent(files.hosts), readIfPresent(files.resolvConf));
    last = { names, stamp, checkedAt: now() };
    return names;
  };
}

export function parseSystemNames(
  hostsFile: string,
  resolvConf: string,
  { LOCALDOMAIN, RES_OPTIONS = '' } = process.env,
): SystemNames {
  const hosts = new Map<string, string[]>();
  for (const [address = '', ...names] of wordsByLine(hostsFile)) {
    if (!isIP(address)) continue;
    for (const name of names) hosts.set(name, [...(hosts.get(name) ?? []), address]);
  }
  const lines = wordsByLine(
    `${resolvConf.replace(/;.*/g, '')}\noptions ${RES_OPTIONS}\n${LOCALDOMAIN ? `search ${LOCALDOMAIN}` : ''}`,
  );
  const wordsAfter = (keyword: string): string[] =>
    lines.flatMap(([first, ...rest]) => (first === keyword ? rest : []));
  const search = lines.findLast(([keyword]) => keyword === 'search' || keyword === 'domain') ?? [];
  const ndots = wordsAfter('options').findLast((option) => /^ndots:\d+$/.test(option));
  return {
    hosts,
    searchDomains: search
      .slice(1)
      .map((domain) => domain.replace(/\.$/, ''))
      .filter(Boolean),
    ndots: Math.min(MAX_NDOTS, Number(ndots?.slice('ndots:'.length) ?? 1)),
    servers: wordsAfter('nameserver').filter((server) => isIP(server) && !server.includes('%')),
  };
}

/** The names to ask for, in order. */
export function searchOrder(name: string, { searchDomains, ndots }: SystemNames): string[] {
  if (name.endsWith('.')) return [name];
  const expansions = searchDomains.map((domain) => `${name}.${domain}`);
  return name.split('.').length > ndots ? [name, ...expansions] : [...expansions, name];
}

function wordsByLine(text: string): string[][] {
  return text.split('\n').map((line) => line.replace(/#.*/, '').trim().toLowerCase().split(/\s+/));
}

function stampOf(path: string): string {
  const stats = statSync(path, { throwIfNoEntry: false });
  return `${stats?.ino} ${stats?.size} ${stats?.ctimeMs} `;
}

function readIfPresent(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return '';
    throw error;
  }
}
