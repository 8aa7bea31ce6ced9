import { request } from 'node:http';
import type { Socket } from 'node:net';
import { basicAuthorization, codeOf, messageOf, portOf } from '../../job/index.js';
import { ExchangeError, proxyFailure, proxyHungUp } from '../exchange-error.js';

const SOCKS_PORT = 1080;

export function isHttpProxy(proxy: string): boolean {
  return proxy.startsWith('http');
}

export function proxyPortOf(proxy: URL): number {
  return isHttpProxy(proxy.href) ? portOf(proxy) : Number(proxy.port || SOCKS_PORT);
}

export function proxyHeaders({ username, password }: URL): Record<string, string> {
  if (username === '' && password === '') return {};
  return { 'Proxy-Authorization': basicAuthorization(`${username}:${password}`) };
}

export function proxyRefusedCredentials(proxy: URL): ExchangeError {
  return proxyFailure(proxy, 'it answered 407. Check the user name and password in its URL.');
}

/** Turns a connection to the proxy into one to the origin. */
export async function openTunnel(socket: Socket, proxy: URL, origin: URL): Promise<void> {
  const status = await askForTunnel(socket, proxy, origin);
  if (status >= 200 && status < 300) return;
  if (status === 407) throw proxyRefusedCredentials(proxy);
  // The proxy works; it is the origin that it cannot, or will not, reach.
  const message = `The proxy at ${proxy.host} answered ${status} when asked for ${origin.hostname}:${portOf(origin)}.`;
  const mayPass = status >= 500 || status === 408 || status === 429;
  throw new ExchangeError('connect', mayPass ? 'unreachable' : 'permanent', message);
}

/** Resolves with the status of the proxy's answer. */
export function askForTunnel(socket: Socket, proxy: URL, origin: URL): Promise<number> {
  const authority = `${origin.hostname}:${portOf(origin)}`;
  const headers = { Host: authority, ...proxyHeaders(proxy) };
  return new Promise((resolve, reject) => {
    // Only the status is read, so a lenient parser can hide nothing.
    request({
      method: 'CONNECT',
      path: authority,
      headers,
      insecureHTTPParser: true,
      createConnection: () => socket,
    })
      .on('connect', ({ statusCode = 0 }) => resolve(statusCode))
      .on('error', (error) =>
        reject(codeOf(error) === 'ECONNRESET' ? proxyHungUp(proxy) : proxyFailure(proxy, messageOf(error))),
      )
      .end();
  });
}
