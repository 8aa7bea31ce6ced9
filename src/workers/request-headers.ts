import type { ExchangeRequest } from './transport.js';

const USUAL_SPELLING = /(?:^|-)[a-z]/g;

/** Names and values in turn, which is the form that costs undici least. The job's own beat the host's, which beat ours. */
export function headerList(
  { headers, spellings }: ExchangeRequest,
  ofHost: Readonly<Record<string, string>> | undefined,
  userAgent: string,
): string[] {
  const list: string[] = [];
  let given = headers;
  for (const name in headers)
    list.push(
      spellings?.[name] ?? name.replace(USUAL_SPELLING, (start) => start.toUpperCase()),
      headers[name] as string,
    );
  for (const [name, value] of ofHost ? Object.entries(ofHost) : []) {
    if (Object.hasOwn(given, name.toLowerCase())) continue;
    given = { ...given, [name.toLowerCase()]: value };
    list.push(name, value);
  }
  if (given['user-agent'] === undefined) list.push('User-Agent', userAgent);
  if (given.accept === undefined) list.push('Accept', '*/*');
  // A range of a compressed body cannot be decompressed.
  if (given['accept-encoding'] === undefined)
    list.push('Accept-Encoding', given.range === undefined ? 'gzip, deflate, br' : 'identity');
  return list;
}
