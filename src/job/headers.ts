import { createHash } from 'node:crypto';
import { unescape as percentDecode } from 'node:querystring';

const HARMLESS = /^(?:accept(?:-.*)?|user-agent|range)$/i;

/** The headers that may follow a job to another origin: any of the rest could be a credential. */
export function harmlessHeaders(headers: Readonly<Record<string, string>>): Record<string, string> {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => HARMLESS.test(name)));
}

/** Names keep their letter case, but match in any. `own` wins. */
export function mergeHeaders(
  base: Readonly<Record<string, string>> = {},
  own: Readonly<Record<string, string>> = {},
): Record<string, string> {
  const entries = [...Object.entries(base), ...Object.entries(own)];
  return Object.fromEntries(new Map(entries.map((entry) => [entry[0].toLowerCase(), entry])).values());
}

export function lowerCased(headers: Readonly<Record<string, string>>): Record<string, string> {
  return Object.fromEntries(Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value]));
}

export function spellingsOf(headers: Readonly<Record<string, string>>): Record<string, string> {
  return Object.fromEntries(Object.keys(headers).map((name) => [name.toLowerCase(), name]));
}

const CREDENTIAL =
  /^(?:authorization|private-token|.*(?:api-?key|subscription-key|auth-token|access-token))$/;

/** Tells one caller of an API from another, without holding the secret. Empty for a request that names none. */
export function credentialOf(headers: Readonly<Record<string, string>>): string {
  const secrets = Object.entries(headers).filter(([name]) => CREDENTIAL.test(name));
  if (secrets.length === 0) return '';
  return createHash('sha256').update(JSON.stringify(secrets.sort())).digest('hex').slice(0, 16);
}

/** The value of an authorization header, from a URL's `user:password` as it is written there. */
export function basicAuthorization(credentials: string): string {
  const pair = percentDecode(credentials.includes(':') ? credentials : `${credentials}:`);
  return `Basic ${Buffer.from(pair).toString('base64')}`;
}
