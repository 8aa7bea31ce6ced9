// One request in a chain of redirects, and how the next follows from it by the Fetch standard.
import { CookieJar } from 'tough-cookie';
import {
  basicAuthorization,
  credentialOf,
  type JobError,
  type OriginResponse,
  onwardHeaders,
  type Redirect,
  resolveAddress,
  type Settings,
  showAddress,
  type Target,
  targetOf,
} from '../../job/index.js';
import type { DownloadTarget, ExchangeRequest } from '../../workers/index.js';

type Headers = Readonly<Record<string, string>>;

export interface Hop {
  readonly url: string;
  readonly target: Target;
  readonly method: string;
  readonly headers: Headers;
  readonly credential: string;
  /** The last user name and password that a URL gave. */
  readonly login: string | undefined;
  readonly body: string | undefined;
  /** The hops before this one. */
  readonly redirects: readonly Redirect[];
  /** Made by the first redirect that sets a cookie, for this attempt alone. */
  readonly cookies: CookieJar | undefined;
}

const NO_REDIRECTS: readonly Redirect[] = [];

export function firstHop(url: string, { method, headers: own, credential, body }: Settings): Hop {
  const target = targetOf(url);
  const headers = withCredentials(own, target);
  return {
    url,
    target,
    method,
    headers,
    credential: headers === own ? credential : credentialOf(headers),
    login: target.credentials,
    body,
    redirects: NO_REDIRECTS,
    cookies: undefined,
  };
}

export function nextHop(hop: Hop, { status, headers }: OriginResponse, maxRedirects: number): Hop | JobError {
  if (hop.redirects.length >= maxRedirects) {
    const message = `Still redirected after maxRedirects (${maxRedirects}). The site may be in a loop.`;
    return { code: 'too_many_redirects', message };
  }
  const url = resolveAddress(String(headers.location), hop.url);
  if (typeof url !== 'string') {
    return { code: 'invalid_url', message: `Redirected to "${url.text}". ${url.error.message}` };
  }
  const target = targetOf(url);
  const becomesGet = status === 303 ? hop.method !== 'HEAD' : status < 303 && hop.method === 'POST';
  const body = becomesGet ? undefined : hop.body;
  const isSameOrigin = target.origin === hop.target.origin;
  const forwarded = onwardHeaders(hop.headers, { isSameOrigin, hasBody: body !== undefined });

  const setCookies = (headers['set-cookie'] ?? []) as string[];
  const cookies =
    hop.cookies ?? (setCookies.length > 0 ? new CookieJar(null, { looseMode: true }) : undefined);
  for (const cookie of setCookies) cookies?.setCookieSync(cookie, forJar(hop.target), { ignoreError: true });
  const method = becomesGet ? 'GET' : hop.method;
  const sent = withCredentials(
    target.credentials ? withoutCredentials(forwarded, hop.login) : forwarded,
    target,
  );
  return {
    url,
    target,
    method,
    headers: sent,
    credential: credentialOf(sent),
    login: target.credentials ?? hop.login,
    body,
    redirects: [...hop.redirects, { url: showAddress(hop.url), status }],
    cookies,
  };
}

export function exchangeRequest(
  hop: Hop,
  settings: Settings,
  needsFreshConnection: boolean,
  issuers: readonly string[] | undefined,
  download: DownloadTarget | undefined,
): ExchangeRequest {
  const { response, maxBodyBytes, maxRedirects, readsBody, truncates } = settings;
  const isDowngrade =
    hop.url.startsWith('http:') && hop.redirects.some(({ url }) => url.startsWith('https:'));
  return {
    origin: hop.target.origin,
    path: hop.target.path,
    method: hop.method,
    headers: headersToSend(hop),
    spellings: settings.spellings,
    // Neither may show the operator's secrets: one has left TLS, and the other is echoed.
    takesHostHeaders: !isDowngrade && hop.method !== 'TRACE',
    body: hop.body,
    // Base64 is the cheapest form in which to carry a body that is only read.
    response: readsBody && response === 'none' ? 'base64' : response,
    download,
    sha256: settings.options.sha256,
    maxBodyBytes,
    truncates,
    followsRedirects: maxRedirects > 0,
    needsFreshConnection,
    issuers,
  };
}

function headersToSend({ headers, cookies, target }: Hop): Headers {
  const collected = cookies?.getCookiesSync(forJar(target)) ?? [];
  if (collected.length === 0) return headers;
  const replaced = new Set(collected.map(({ key }) => key));
  const own =
    headers.cookie?.split(/;\s*/).filter((pair) => !replaced.has(pair.split('=')[0] as string)) ?? [];
  // Header values were read as UTF-8 if they could be, and go out one character to a byte.
  const returned = collected.map((cookie) => Buffer.from(cookie.cookieString()).toString('latin1'));
  return { ...headers, cookie: [...own, ...returned].join('; ') };
}

function withCredentials(headers: Headers, { credentials }: Target): Headers {
  return credentials === undefined ? headers : { authorization: basicAuthorization(credentials), ...headers };
}

/** Only those that came from the URL. The job's own header stays. */
function withoutCredentials(headers: Headers, login: string | undefined): Headers {
  const { authorization, ...others } = headers;
  return login !== undefined && authorization === basicAuthorization(login) ? others : headers;
}

/** The jar decodes a path before it compares it, and knows no name with a final dot. */
function forJar({ origin, path }: Target): string {
  return origin.replace(/\.(?=(?::\d+)?$)/, '') + path.replaceAll('%', '%25');
}
