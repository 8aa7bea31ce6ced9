// What the operating system's own resolver would consult, and a plain DNS query does not.
import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { codeOf } from '../job/index.js';

export interface SystemNames {
  hosts: ReadonlyMap<string, string[]>;
  searchDomains: readonly string[];
}

export function readSystemNames(): SystemNames {
  const hostsFile =
    process.platform === 'win32' ? `${process.env.SystemRoot}\\System32\\drivers\\etc\\hosts` : '/etc/hosts';
  return parseSystemNames(readIfPresent(hostsFile), readIfPresent('/etc/resolv.conf'));
}

export function parseSystemNames(hostsFile: string, resolvConf: string): SystemNames {
  const hosts = new Map<string, string[]>();
  for (const [address = '', ...names] of wordsByLine(hostsFile)) {
    if (!isIP(address)) continue;
    for (const name of names) hosts.set(name, [...(hosts.get(name) ?? []), address]);
  }
  const search = wordsByLine(resolvConf).findLast(
    ([keyword]) => keyword === 'search' || keyword === 'domain',
  );
  return { hosts, searchDomains: search?.slice(1).filter((domain) => domain !== '.') ?? [] };
}

function wordsByLine(text: string): string[][] {
  return text.split('\n').map((line) => line.replace(/#.*/, '').trim().toLowerCase().split(/\s+/));
}

function readIfPresent(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return '';
    throw error;
  }
}
