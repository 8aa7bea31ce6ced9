// The proxy for workers that have none of their own: `egress.proxy`, or what the usual variables say.

import ipaddr from 'ipaddr.js';
import { portOf } from '../../job/index.js';
import { bareName } from './bare-name.js';

export interface DefaultProxy {
  http: string | undefined;
  https: string | undefined;
  /** Entries of `NO_PROXY`. */
  bypass: string[];
}

export const PROXY_SCHEMES = ['http', 'https', 'socks5', 'socks5h'];

/** @param setting A URL, or `env`. */
export function defaultProxyOf(
  setting: string,
  variables: Readonly<Record<string, string | undefined>>,
): DefaultProxy {
  if (setting !== 'env') return { http: setting, https: setting, bypass: [] };
  const read = (name: string): string | undefined =>
    variables[name.toLowerCase()] || variables[name] || undefined;
  const [http, https] = ['HTTP_PROXY', 'HTTPS_PROXY'].map((own) => {
    const name = read(own) ? own : 'ALL_PROXY';
    const url = read(name)?.replace(/^(?![\w+]+:\/\/)/, 'http://');
    if (
      url === undefined ||
      (URL.canParse(url) && PROXY_SCHEMES.includes(new URL(url).protocol.slice(0, -1)))
    )
      return url;
    throw new Error(`${name} must be a URL whose scheme is one of ${PROXY_SCHEMES.join(', ')}.`);
  });
  if (!http && !https)
    throw new Error('The proxy is "env", but none of HTTP_PROXY, HTTPS_PROXY and ALL_PROXY is set.');
  return {
    http,
    https,
    bypass:
      read('NO_PROXY')
        ?.toLowerCase()
        .split(/[\s,]+/)
        .filter(Boolean) ?? [],
  };
}

export function proxyFor(origin: string, { http, https, bypass }: DefaultProxy): string | undefined {
  if (bypass.length > 0 && bypass.some(bypasses(new URL(origin)))) return undefined;
  return origin.startsWith('https:') ? https : http;
}

/** As curl reads the list: a name stands for its subdomains too, and a CIDR for addresses that are written as such. */
function bypasses(url: URL): (entry: string) => boolean {
  const name = bareName(url.hostname);
  return (entry) => {
    if (ipaddr.isValidCIDR(entry)) {
      const [ip, range] = [ipaddr.isValid(name) && ipaddr.parse(name), ipaddr.parseCIDR(entry)];
      return ip && ip.kind() === range[0].kind() && ip.match(range);
    }
    const suffix = entry
      .replace(new RegExp(`(?<=[^:]):${portOf(url)}$`), '')
      .replace(/^\*?\.|^\[|[\].]$/g, '');
    return entry === '*' || entry === name || name === suffix || name.endsWith(`.${suffix}`);
  };
}
