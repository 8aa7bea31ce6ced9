// A URL is parsed once, when it is accepted. From then on it travels in its normal form, which
// string operations can take apart.
import type { JobError } from './errors.js';
import { exceedsBytes, MAX_URL_BYTES } from './sizes.js';

/** Stands in for a URL that cannot be fetched, so that its job still gets a result. */
export interface Unusable {
  text: string;
  error: JobError;
}

/** A normalised http(s) URL, or the reason there is none. */
export type Address = string | Unusable;

export interface Target {
  origin: string;
  /** The name, with the port where that is not the scheme's own. */
  host: string;
  path: string;
  /** `user:password`, still percent-encoded. */
  credentials: string | undefined;
}

const MAX_HOST_NAME_LENGTH = 254;
const ECHOED_LENGTH = 2048;
const HTTP_SCHEME = /^https?:\/\//i;
const OTHER_SCHEME = /^([a-z][a-z0-9+-]*):(?!\d+(?:[/?#]|$))/i;
/** The host, and its port, at the start of text without a scheme. */
const AUTHORITY = /^(\[[\da-f:.]{2,45}\]|[^\s/?#@:[\]]{1,254})(:\d{1,5})?(?:[/?#]|$)/i;
const DOTTED_NAME = /^[\p{L}\p{M}\p{N}._-]*[\p{L}\p{M}\p{N}_-]\.\p{L}[\p{L}\p{M}\d-]+\.?$/u;
/** A URL parser drops the first kind and encodes the second, and either way makes a URL that nobody meant. */
const RUNS_ON = /[\t\r\n]|\s(?:https?:\/\/|www\.|[\w-]+\.[a-z]{2,}\/)/i;
const INVISIBLE_ENDS = /^[\s\p{Cf}]+|(?<![\s\p{Cf}])[\s\p{Cf}]+$/gu;
const ALL_PRINTABLE_ASCII = /^[!-~]*$/;
const LITERAL = /^(?:localhost|\d+(?:\.\d+){3}|\[.*\])$/i;

export function hasHttpScheme(text: string): boolean {
  return HTTP_SCHEME.test(text);
}

/** Whether text without a scheme starts with a host, as `example.com/a` and `intranet:8443` do. */
export function startsWithHost(text: string): boolean {
  const [, host, port] = AUTHORITY.exec(text) ?? [];
  if (host === undefined) return false;
  return DOTTED_NAME.test(host) || LITERAL.test(host) || (port !== undefined && /\p{L}/u.test(host));
}

/** Text that is pasted from a page often has a zero-width space or a direction mark at an end. */
export function trimInvisible(text: string): string {
  return text.replace(INVISIBLE_ENDS, '');
}

/** Reads a URL as a person wrote it: `https://` is assumed where there is no scheme. */
export function parseAddress(written: string): Address {
  const isPlain = ALL_PRINTABLE_ASCII.test(written);
  const text = isPlain ? written : trimInvisible(written);
  if (!isPlain && RUNS_ON.test(text))
    return unusable(text, 'This is more than one URL, or a URL and other text. Give each URL its own line.');
  if (hasHttpScheme(text)) return resolveAddress(text);
  const bare = text.startsWith('//') ? text.slice(2) : text;
  if (startsWithHost(bare)) return resolveAddress(`https://${bare}`);
  if (OTHER_SCHEME.test(text)) return resolveAddress(text);
  return unusable(
    text,
    text === '' ? 'The URL is empty.' : 'This is not a URL. Write it as https://host/path.',
  );
}

/** Reads an absolute URL, or a reference relative to `base`. */
export function resolveAddress(text: string, base?: string): Address {
  if (exceedsBytes(text, MAX_URL_BYTES)) return unusable(text, 'The URL is longer than the limit of 16 KiB.');
  let url: URL;
  try {
    url = new URL(text, base);
  } catch {
    return unusable(text, 'The URL has no valid host or port. Write it as https://host/path.');
  }
  const { href } = url;
  if (!href.startsWith('http://') && !href.startsWith('https://')) {
    return unusable(text, `Only http and https URLs can be fetched, not "${url.protocol.slice(0, 32)}".`);
  }
  if (href.length > MAX_HOST_NAME_LENGTH && url.hostname.length > MAX_HOST_NAME_LENGTH) {
    return unusable(text, 'The host name is longer than the 253 characters that DNS allows.');
  }
  return href;
}

export function unusable(text: string, message: string, code: JobError['code'] = 'invalid_url'): Unusable {
  // Unparsed text has no known shape, so all that might be a password goes.
  const at = text.lastIndexOf('@');
  const user = /^(?:[^/:@]{0,32}:\/{1,3})?[^/:@]*:(?!\/)/.exec(text.slice(0, Math.max(0, at)))?.[0];
  const shown = (user === undefined ? text : `${user}***${text.slice(at)}`).slice(0, ECHOED_LENGTH);
  return { text: shown, error: { code, message } };
}

export function targetOf(href: string): Target {
  const authorityStart = href.indexOf('//') + 2;
  const pathStart = href.indexOf('/', authorityStart);
  const fragmentStart = href.indexOf('#', pathStart);
  const path = fragmentStart < 0 ? href.slice(pathStart) : href.slice(pathStart, fragmentStart);
  const authority = href.slice(authorityStart, pathStart);
  const at = authority.indexOf('@');
  if (at < 0) return { origin: href.slice(0, pathStart), host: authority, path, credentials: undefined };
  const host = authority.slice(at + 1);
  return { origin: href.slice(0, authorityStart) + host, host, path, credentials: authority.slice(0, at) };
}

/** The address as results and listings show it: never with its password. */
export function showAddress(address: Address): string {
  if (typeof address !== 'string') return address.text;
  if (!address.includes('@')) return address;
  // A user name that stands alone is a token, and as secret as a password.
  return address.replace(/^(https?:\/\/)([^/:@]*:)?[^/@]*@/, '$1$2***@');
}

/** Whether a name or an address, without brackets or port, can only mean this machine. */
export function isLoopback(name: string): boolean {
  return name === 'localhost' || name === '::1' || /^127(?:\.\d{1,3}){3}$/.test(name);
}
