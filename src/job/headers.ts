import { createHash } from 'node:crypto';
import { unescape as percentDecode } from 'node:querystring';

const HARMLESS = /^(?:accept(?:-.*)?|user-agent|range)$/i;
const OF_BODY = /^content-(?:type|encoding|language|location)$/i;

/** Those that follow a job to its next request. Toward another origin, any but a few could be a credential. */
export function onwardHeaders(
  headers: Readonly<Record<string, string>>,
  { isSameOrigin, hasBody }: { isSameOrigin: boolean; hasBody: boolean },
): Record<string, string> {
  const goesOn = (name: string): boolean =>
    OF_BODY.test(name) ? hasBody : isSameOrigin || HARMLESS.test(name);
  return Object.fromEntries(Object.entries(headers).filter(([name]) => goesOn(name)));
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
