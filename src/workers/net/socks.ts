import type { Socket } from 'node:net';
import { unescape as percentDecode } from 'node:querystring';
import { DAY_MS, messageOf } from '../../job/index.js';
import { ExchangeError, proxyFailure, proxyHungUp } from '../exchange-error.js';
import { proxyPortOf } from './proxy.js';

const REJECTED = /rejected connection - (\w+)/;

/** Turns a connection to a SOCKS5 proxy into one to the host, which is a name or an address. */
export async function openSocksTunnel(socket: Socket, proxy: URL, host: string, port: number): Promise<void> {
  const { SocksClient } = await import('socks');
  const login = { userId: percentDecode(proxy.username), password: percentDecode(proxy.password) };
  try {
    if (socket.destroyed) throw new Error('it closed the connection');
    await SocksClient.createConnection({
      command: 'connect',
      proxy: { type: 5, host: proxy.hostname, port: proxyPortOf(proxy), ...(proxy.username && login) },
      destination: { host, port },
      existing_socket: socket,
      // The job's own timeout closes the socket.
      timeout: DAY_MS,
    });
  } catch (error) {
    const reply = REJECTED.exec(messageOf(error))?.[1];
    if (messageOf(error) === 'Socket closed') throw proxyHungUp(proxy);
    if (reply === undefined) {
      const advice = /auth/i.test(messageOf(error)) ? ' Check the user name and password in its URL.' : '';
      throw proxyFailure(proxy, `${messageOf(error)}.${advice}`);
    }
    // The proxy works; it is the origin that it cannot, or will not, reach.
    const message = `The proxy at ${proxy.host} answered ${reply} when asked for ${host}:${port}.`;
    throw new ExchangeError('connect', reply === 'NotAllowed' ? 'permanent' : 'unreachable', message);
  }
}
