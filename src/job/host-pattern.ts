// Host patterns are `name` or `*.name`, either with a port. They are matched by lookup, so the
// cost of a match does not grow with the number of rules.
import { domainToASCII } from 'node:url';

const PATTERN = /^(\*\.)?(\[[\da-f:.]+\]|[^\s/:*@?#[\]]+)(:\d{1,5})?$/i;

/** The pattern as `patternsMatching` spells it, or undefined if the text is no host pattern. */
export function normaliseHostPattern(text: string): string | undefined {
  const [, wildcard = '', name = '', port = ''] = PATTERN.exec(text) ?? [];
  const ascii = domainToASCII(name).replace(/\.$/, '');
  return ascii === '' ? undefined : wildcard + ascii + port;
}

/** Whether it is a pattern that no host has, such as `.example.com`. */
export function neverMatches(pattern: string): boolean {
  const [, , name = '', port] = PATTERN.exec(pattern) ?? [];
  return (
    /^\.|\.\./.test(name) || (port !== undefined && (port.startsWith(':0') || Number(port.slice(1)) > 65_535))
  );
}

/** Every pattern that matches an origin's name and port, the most specific first. */
export function patternsMatching(origin: string): string[] {
  const url = new URL(origin);
  return patternsOf(url, [portOf(url)]);
}

/** The same for a host as limits count it, where a name's two usual ports are one. */
export function patternsOfHost(origin: string): string[] {
  const url = new URL(origin);
  return patternsOf(url, url.port === '' ? [443, 80] : [portOf(url)]);
}

function patternsOf({ hostname }: URL, ports: readonly number[]): string[] {
  const name = hostname.replace(/\.$/, '');
  const names = [name];
  for (let dot = name.indexOf('.'); dot >= 0; dot = name.indexOf('.', dot + 1))
    names.push(`*${name.slice(dot)}`);
  return names.flatMap((each) => [...ports.map((port) => `${each}:${port}`), each]);
}

export function portOf(url: URL): number {
  if (url.port !== '') return Number(url.port);
  return url.protocol === 'https:' ? 443 : 80;
}
