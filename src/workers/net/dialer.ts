// Opens connections. A name is resolved here, once, and the addresses that the guard passed are the
// only ones dialled, so a second lookup cannot swap them.

import { isIP, type Socket } from 'node:net';
import { RecentMap, within } from '../../base/index.js';
import { codeOf, messageOf, patternsMatching, portOf } from '../../job/index.js';
import { ExchangeError, isShortage, proxyFailure } from '../exchange-error.js';
import type { HostSettingsTable } from '../host-settings.js';
import type { EgressSettings, WayOut } from '../transport.js';
import { AddressGuard } from './address-guard.js';
import { Dial, type Link } from './dial.js';
import { type Addresses, connectToAny } from './happy-eyeballs.js';
import { NameResolver } from './name-resolver.js';
import { askForTunnel, isHttpProxy, openTunnel, proxyPortOf } from './proxy.js';
import { openSocksTunnel } from './socks.js';
import { TlsClient, wasAskedForCertificate } from './tls.js';

const PROXY_CONNECT_TIMEOUT_MS = 5000;
const CREDENTIALS_CHECK_MS = 10_000;
const MAX_REMEMBERED_ADDRESSES = 10_000;

export interface DialRequest {
  url: URL;
  wayOut: WayOut;
  offersHttp2: boolean;
  issuers: readonly string[] | undefined;
}

export class Dialer {
  readonly #guard: AddressGuard;
  readonly #resolver: NameResolver;
  readonly #hosts: HostSettingsTable;
  readonly #tls = new TlsClient();
  /** For hosts whose first address was not the one that answered. */
  readonly #preferred = new RecentMap<string, string>(MAX_REMEMBERED_ADDRESSES);
  readonly #credentials = new Map<string, { at: number; areRefused: Promise<boolean | undefined> }>();

  constructor(egress: EgressSettings, hosts: HostSettingsTable) {
    this.#guard = new AddressGuard(egress);
    this.#resolver = new NameResolver(egress.dnsServers);
    this.#hosts = hosts;
  }

  /** Rejects with an ExchangeError, or with the system's own if this process is out of sockets. */
  async dial(route: DialRequest, dial: Dial): Promise<Link> {
    const { url, wayOut } = route;
    const proxy = wayOut.proxy === undefined ? undefined : new URL(wayOut.proxy);
    const socket = proxy
      ? await this.#dialThrough(proxy, route, dial)
      : await this.#dialDirectly(url, wayOut, dial);
    if (url.protocol === 'http:')
      return { socket, proxy: proxy && isHttpProxy(proxy.href) ? proxy : undefined, lacksCertificate: false };
    const settings = this.#hosts.of(url.origin)?.tls;
    const secured = await this.#tls.secure(
      socket,
      { ...route, settings, wayOut: `${wayOut.proxy} ${wayOut.localAddress}` },
      dial,
    );
    return {
      socket: secured,
      proxy: undefined,
      lacksCertificate: !settings?.cert && wasAskedForCertificate(secured),
    };
  }

  /**
   * A 407 can come from the proxy or from the origin behind it. A tunnel tells them apart, since
   * only the proxy answers a request for one. The verdict holds for a while, for any origin.
   * There is none if the proxy cannot be asked.
   */
  refusesCredentials(origin: URL, { proxy = '', localAddress }: WayOut): Promise<boolean | undefined> {
    const known = this.#credentials.get(proxy);
    if (known && performance.now() - known.at < CREDENTIALS_CHECK_MS) return known.areRefused;
    const dial = new Dial();
    const areRefused = this.#reachProxy(new URL(proxy), localAddress, dial)
      .then((socket) => askForTunnel(socket, new URL(proxy), origin))
      .then(
        (status) => status === 407,
        () => undefined,
      );
    void within(PROXY_CONNECT_TIMEOUT_MS, areRefused).then(() => dial.abort());
    this.#credentials.set(proxy, { at: performance.now(), areRefused });
    return areRefused;
  }

  close(): void {
    this.#resolver.close();
  }

  async #dialDirectly(url: URL, { localAddress }: WayOut, dial: Dial): Promise<Socket> {
    const judge = new Judge(this.#guard, url);
    const { known, later } = await this.#resolver.resolve(url.hostname);
    const socket = await this.#connect(
      url.host,
      portOf(url),
      { known: judge.pass(known), later: later?.then(judge.pass) },
      localAddress,
      dial,
    );
    return socket ?? judge.refuse() ?? noAddressFor(url.host);
  }

  async #dialThrough(proxy: URL, { url, wayOut }: DialRequest, dial: Dial): Promise<Socket> {
    const judge = new Judge(this.#guard, url);
    // Any other proxy resolves names itself, so only those that need no lookup can be judged here.
    const resolved = proxy.protocol === 'socks5:' ? await this.#resolver.resolve(url.hostname) : undefined;
    const known = resolved
      ? [...resolved.known, ...((await resolved.later) ?? [])]
      : this.#resolver.known(url.hostname);
    const passed = known && judge.pass(known);
    if (passed?.length === 0) judge.refuse();
    const targets = resolved && passed ? passed : [url.hostname.replace(/^\[|\]$/g, '')];
    for (;;) {
      const socket = await this.#reachProxy(proxy, wayOut.localAddress, dial);
      try {
        if (!isHttpProxy(proxy.href))
          await openSocksTunnel(socket, proxy, targets.shift() as string, portOf(url));
        else if (url.protocol === 'https:') await openTunnel(socket, proxy, url);
        return socket;
      } catch (error) {
        socket.destroy();
        const hasAnother =
          resolved &&
          targets.length > 0 &&
          error instanceof ExchangeError &&
          error.failure.fault === 'unreachable';
        if (!hasAnother) throw error;
      }
    }
  }

  async #reachProxy(proxy: URL, localAddress: string | undefined, dial: Dial): Promise<Socket> {
    const reach = async (): Promise<Socket> => {
      const addresses = await this.#resolver.resolve(proxy.hostname.toLowerCase());
      const socket =
        (await this.#connect(proxy.host, proxyPortOf(proxy), addresses, localAddress, dial)) ??
        noAddressFor(proxy.host);
      if (proxy.protocol !== 'https:') return socket;
      const settings = this.#hosts.of(proxy.origin)?.tls;
      return this.#tls.secure(
        socket,
        { url: proxy, settings, offersHttp2: false, issuers: undefined, wayOut: `${localAddress}` },
        dial,
      );
    };
    try {
      const reaching = reach();
      if (await within(PROXY_CONNECT_TIMEOUT_MS, reaching)) return await reaching;
      dial.abort();
      throw new Error(`no connection was made within ${PROXY_CONNECT_TIMEOUT_MS} ms.`);
    } catch (error) {
      throw isShortage(error) ? error : wayDown(proxyFailure(proxy, messageOf(error)));
    }
  }

  async #connect(
    host: string,
    port: number,
    { known, later }: Addresses,
    localAddress: string | undefined,
    dial: Dial,
  ): Promise<Socket | undefined> {
    const usable = (addresses: readonly string[]): readonly string[] =>
      localAddress ? addresses.filter((address) => isIP(address) === isIP(localAddress)) : addresses;
    const destination = { port, localAddress, preferred: this.#preferred.get(host) };
    try {
      const made = await connectToAny(
        { known: usable(known), later: later?.then(usable) },
        destination,
        dial,
      );
      if (made && made.address !== (destination.preferred ?? known[0]))
        this.#preferred.set(host, made.address);
      return made?.socket;
    } catch (error) {
      throw isShortage(error) ? error : connectError(host, localAddress, error);
    }
  }
}

/** The guard's view of one host. Making it throws if the name alone is denied. */
class Judge {
  readonly #guard: AddressGuard;
  readonly #host: string;
  readonly #patterns: string[];
  #objection: string | undefined;

  constructor(guard: AddressGuard, url: URL) {
    this.#guard = guard;
    this.#host = url.host;
    this.#patterns = patternsMatching(url.origin);
    this.#objection = guard.objection(this.#patterns);
    this.refuse();
  }

  readonly pass = (addresses: readonly string[]): string[] =>
    addresses.filter((address) => {
      const objection = this.#guard.objection(this.#patterns, address);
      this.#objection ??= objection;
      return objection === undefined;
    });

  /** Throws if anything was objected to. */
  refuse(): undefined {
    if (this.#objection)
      throw new ExchangeError('blocked_address', 'undialled', `${this.#host} is blocked: ${this.#objection}`);
    return undefined;
  }
}

function noAddressFor(host: string): never {
  throw new ExchangeError(
    'connect',
    'undialled',
    `${host} has no address of the same IP version as the worker's localAddress.`,
  );
}

function wayDown(error: ExchangeError): ExchangeError {
  error.failure.isWayDown = true;
  return error;
}

function connectError(host: string, localAddress: string | undefined, error: unknown): ExchangeError {
  const code = codeOf(error);
  if (error instanceof Error && 'syscall' in error && error.syscall === 'bind') {
    const message = `The worker's localAddress ${localAddress} cannot be used on this machine (${code}).`;
    return wayDown(new ExchangeError('connect', 'way-out', message));
  }
  const reason = code === 'ECONNREFUSED' ? 'nothing listens on that port (ECONNREFUSED)' : messageOf(error);
  return new ExchangeError('connect', 'unreachable', `Could not connect to ${host}: ${reason}.`);
}
