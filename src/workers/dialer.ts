// Opens connections. A name is resolved here, once, and the addresses that the guard passed are the
// only ones dialled, so a second lookup cannot swap them.
import { once } from 'node:events';
import { connect, isIP, type LookupFunction, type Socket } from 'node:net';
import { connect as connectTls, createSecureContext, type SecureContext } from 'node:tls';
import { codeOf, messageOf, patternsMatching, portOf } from '../job/index.js';
import { AddressGuard } from './address-guard.js';
import { ExchangeError, proxyFailure, tlsFailure } from './exchange-error.js';
import { NameResolver } from './name-resolver.js';
import { askForTunnel, openTunnel } from './proxy.js';
import type { EgressSettings, WayOut } from './transport.js';

/** Node's default of 250 ms gives up on an address that is merely far away. */
const NEXT_ADDRESS_AFTER_MS = 2000;
const PROXY_CONNECT_TIMEOUT_MS = 5000;
const CREDENTIALS_CHECK_MS = 10_000;
const MAX_TLS_SESSIONS = 1000;

/** Hears of each socket as it is made, so that it can be closed mid-dial. Throws to stop the dial. */
export interface SocketOwner {
  adopt(socket: Socket): void;
  throwIfClosed(): void;
}

export class Dialer {
  readonly #guard: AddressGuard;
  readonly #resolver: NameResolver;
  readonly #tlsSessions = new Map<string, Buffer>();
  readonly #credentials = new Map<string, { at: number; areRefused: Promise<boolean> }>();
  #secureContext: SecureContext | undefined;

  constructor(egress: EgressSettings) {
    this.#guard = new AddressGuard(egress);
    this.#resolver = new NameResolver(egress.dnsServers);
  }

  /** Rejects with an ExchangeError. */
  async dial(origin: URL, { proxy, localAddress }: WayOut, owner: SocketOwner): Promise<Socket> {
    // A proxy resolves names itself, so only those that need no lookup can be judged here.
    const patterns = patternsMatching(origin.origin);
    const known = this.#permitted(origin, patterns, this.#resolver.known(origin.hostname));
    const socket = proxy
      ? await this.#dialProxy(new URL(proxy), origin, localAddress, owner)
      : await openSocket(
          origin,
          known ?? this.#permitted(origin, patterns, await this.#resolver.resolve(origin.hostname)) ?? [],
          localAddress,
          owner,
        );
    return origin.protocol === 'https:' ? this.#secure(socket, origin, owner, proxy ?? localAddress) : socket;
  }

  /**
   * A 407 can come from the proxy or from the origin behind it. A tunnel tells them apart, since
   * only the proxy answers a request for one. The verdict holds for a while, for any origin.
   */
  refusesCredentials(origin: URL, { proxy = '', localAddress }: WayOut): Promise<boolean> {
    const known = this.#credentials.get(proxy);
    if (known && performance.now() - known.at < CREDENTIALS_CHECK_MS) return known.areRefused;
    const sockets: Socket[] = [];
    const owner = { adopt: (socket: Socket) => void sockets.push(socket), throwIfClosed: () => undefined };
    const hangUp = (): void => {
      for (const socket of sockets) socket.destroy();
    };
    const timer = setTimeout(hangUp, PROXY_CONNECT_TIMEOUT_MS).unref();
    const areRefused = this.#reachProxy(new URL(proxy), localAddress, owner)
      .then((socket) => askForTunnel(socket, new URL(proxy), origin))
      // A proxy that cannot be asked is no working way out either.
      .then(
        (status) => status === 407,
        () => true,
      )
      .finally(() => {
        clearTimeout(timer);
        hangUp();
      });
    this.#credentials.set(proxy, { at: performance.now(), areRefused });
    return areRefused;
  }

  close(): void {
    this.#resolver.close();
  }

  #permitted(origin: URL, patterns: string[], addresses: string[] | undefined): string[] | undefined {
    const objections = (addresses ?? [undefined]).map((address) => this.#guard.objection(patterns, address));
    if (!objections.includes(undefined)) {
      throw new ExchangeError('blocked_address', 'undialled', `${origin.host} is blocked: ${objections[0]}`);
    }
    return addresses?.filter((_, at) => objections[at] === undefined);
  }

  async #dialProxy(
    proxy: URL,
    origin: URL,
    localAddress: string | undefined,
    owner: SocketOwner,
  ): Promise<Socket> {
    const socket = await this.#reachProxy(proxy, localAddress, owner);
    if (origin.protocol === 'https:') await openTunnel(socket, proxy, origin);
    return socket;
  }

  async #reachProxy(proxy: URL, localAddress: string | undefined, owner: SocketOwner): Promise<Socket> {
    try {
      const addresses = await this.#resolver.resolve(proxy.hostname);
      const socket = await openSocket(proxy, addresses, localAddress, owner, PROXY_CONNECT_TIMEOUT_MS);
      return proxy.protocol === 'https:' ? await this.#secure(socket, proxy, owner, localAddress) : socket;
    } catch (error) {
      throw proxyFailure(proxy, messageOf(error));
    }
  }

  async #secure(socket: Socket, { host, hostname }: URL, owner: SocketOwner, wayOut = ''): Promise<Socket> {
    owner.throwIfClosed();
    const name = hostname.replace(/^\[|[\].]$/g, '');
    // A session resumed through another way out would tell the origin that the two are one client.
    const sessionKey = `${host} ${wayOut}`;
    this.#secureContext ??= createSecureContext();
    const secured = connectTls({
      socket,
      host: name,
      servername: isIP(name) ? undefined : name,
      secureContext: this.#secureContext,
      session: this.#tlsSessions.get(sessionKey),
      ALPNProtocols: ['http/1.1'],
    });
    owner.adopt(secured);
    secured.on('session', (session) => {
      if (this.#tlsSessions.size >= MAX_TLS_SESSIONS) this.#tlsSessions.clear();
      this.#tlsSessions.set(sessionKey, session);
    });
    try {
      await once(secured, 'secureConnect');
      return secured;
    } catch (error) {
      this.#tlsSessions.delete(sessionKey);
      if (codeOf(error) === 'ECONNRESET' || codeOf(error) === 'EPIPE') {
        throw new ExchangeError(
          'reset',
          'unreachable',
          `${host} closed the connection during the TLS handshake.`,
        );
      }
      const { code, fault, message } = tlsFailure(error);
      throw new ExchangeError(code, fault, message);
    }
  }
}

async function openSocket(
  url: URL,
  addresses: string[],
  localAddress: string | undefined,
  owner: SocketOwner,
  timeoutMs = 0,
): Promise<Socket> {
  owner.throwIfClosed();
  const usable = localAddress
    ? addresses.filter((address) => isIP(address) === isIP(localAddress))
    : addresses;
  if (usable.length === 0) {
    const message = `${url.host} has no address of the same IP version as the worker's localAddress.`;
    throw new ExchangeError('connect', 'undialled', message);
  }
  const lookup: LookupFunction = (_name, _options, callback) => {
    const records = usable.map((address) => ({ address, family: isIP(address) }));
    process.nextTick(callback, null, records);
  };
  const socket = connect({
    host: usable.length === 1 ? usable[0] : url.hostname,
    port: portOf(url),
    localAddress,
    lookup,
    autoSelectFamily: true,
    autoSelectFamilyAttemptTimeout: NEXT_ADDRESS_AFTER_MS,
    noDelay: true,
  });
  owner.adopt(socket);
  const timer =
    timeoutMs > 0 ? setTimeout(() => socket.destroy(new Error('timed out')), timeoutMs) : undefined;
  try {
    await once(socket, 'connect');
    return socket;
  } catch (error) {
    throw connectError(url, localAddress, error instanceof AggregateError ? error.errors[0] : error);
  } finally {
    clearTimeout(timer);
  }
}

function connectError(url: URL, localAddress: string | undefined, error: unknown): ExchangeError {
  const code = codeOf(error);
  if (error instanceof Error && 'syscall' in error && error.syscall === 'bind') {
    const message = `The worker's localAddress ${localAddress} cannot be used on this machine (${code}).`;
    return new ExchangeError('connect', 'way-out', message);
  }
  const reason = code === 'ECONNREFUSED' ? 'nothing listens on that port (ECONNREFUSED)' : messageOf(error);
  return new ExchangeError('connect', 'unreachable', `Could not connect to ${url.host}: ${reason}.`);
}
