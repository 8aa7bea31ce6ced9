import { setTimeout as delay } from 'node:timers/promises';
import { TLSSocket } from 'node:tls';
import { LinkedQueue, Place, RecentMap, within } from '../../base/index.js';
import { ExchangeError } from '../exchange-error.js';
import type { Dial, Link } from '../net/dial.js';
import type { Dialer } from '../net/dialer.js';
import type { EgressSettings, ExchangeRequest, WayOut } from '../transport.js';
import type { Connection, ConnectionEvents } from './connection.js';
import { Http1Connection } from './http1.js';
import { Http2Connection } from './http2.js';
import { HeaderParser } from './response-headers.js';

/** How long requests wait to hear whether a connection that is being made can carry them all. */
const SHARED_DIAL_MS = 1000;
const MAX_HTTP1_ORIGINS = 1000;
/** How long HTTP/2 is not offered to an origin whose HTTP/2 was of no use. */
const HTTP1_MS = 600_000;
const GIVE_WAY = { sockets: 8, waitMs: 50 };

interface Pooled {
  readonly connection: Connection;
  /** Among the idle ones of all hosts, the longest idle first. */
  readonly place: Place<Connection>;
}

/** The connections to one origin by one way out. */
interface Peer {
  /** Open, or being opened. */
  count: number;
  /** The idle ones, and those that carry many requests. The last is tried first. */
  readonly available: Pooled[];
  speaksHttp1: boolean;
  dialling: Promise<unknown> | undefined;
}

/** Keeps idle connections for reuse, under one cap for all hosts. Busy ones are bounded by the slots. */
export class ConnectionPool {
  size = 0;
  readonly #dialer: Dialer;
  readonly #maxIdle: number;
  readonly #allowsHttp2: boolean;
  readonly #parser = new HeaderParser();
  readonly #peers = new Map<string, Peer>();
  readonly #idle = new LinkedQueue<Connection>();
  readonly #http1Until = new RecentMap<string, number>(MAX_HTTP1_ORIGINS);

  constructor(dialer: Dialer, { maxIdleSockets, http2 }: EgressSettings) {
    this.#dialer = dialer;
    this.#maxIdle = maxIdleSockets;
    this.#allowsHttp2 = http2;
  }

  /** A connection that can take a request now, which must be given one at once. */
  find(origin: string, wayOut: WayOut): Connection | undefined {
    const available = this.#peers.get(keyOf(origin, wayOut))?.available ?? [];
    const mayMultiplex = !this.#needsHttp1(origin);
    for (let at = available.length - 1; at >= 0; at--) {
      const { connection, place } = available[at] as Pooled;
      const isShared = connection instanceof Http2Connection;
      if (!connection.hasRoom || (isShared && !mayMultiplex)) continue;
      if (!isShared) available.splice(at, 1);
      place.leave();
      return connection;
    }
    return undefined;
  }

  /** Calls `use` as soon as there is a connection, new or shared. Rejects with an ExchangeError. */
  async open(
    request: ExchangeRequest,
    wayOut: WayOut,
    dial: Dial,
    use: (connection: Connection) => void,
  ): Promise<void> {
    const { origin, needsFreshConnection, issuers } = request;
    const key = keyOf(origin, wayOut);
    const isFallback = this.#needsHttp1(origin);
    const offersHttp2 = this.#allowsHttp2 && origin.startsWith('https:') && !isFallback;
    const pending = offersHttp2 && !needsFreshConnection ? this.#peers.get(key)?.dialling : undefined;
    if (pending) {
      await within(SHARED_DIAL_MS, pending);
      dial.throwIfAborted();
      const shared = this.find(origin, wayOut);
      if (shared) return use(shared);
    }
    const peer = this.#peers.get(key) ?? {
      count: 0,
      available: [],
      speaksHttp1: !offersHttp2,
      dialling: undefined,
    };
    this.#peers.set(key, peer);
    this.#count(key, peer, 1);
    const url = new URL(origin);
    const opening = this.#dialer.dial({ url, wayOut, offersHttp2, issuers }, dial).then(
      (link) => use(this.#adopt(key, peer, url, link)),
      (error: unknown) => {
        this.#count(key, peer, -1);
        if (!isFallback || !(error instanceof ExchangeError) || error.failure.code !== 'tls') throw error;
        // It may speak nothing but HTTP/2.
        this.#http1Until.delete(origin);
        return this.open({ ...request, needsFreshConnection: true }, wayOut, dial, use);
      },
    );
    if (!peer.speaksHttp1) peer.dialling ??= opening;
    await opening.finally(() => {
      if (peer.dialling === opening) peer.dialling = undefined;
    });
  }

  /** For when the process is out of sockets. Resolves once another try is worth making. */
  async giveWay(): Promise<void> {
    const waitMs = this.#idle.size > 0 ? 1 : GIVE_WAY.waitMs;
    this.#keepIdle(Math.max(0, this.#idle.size - GIVE_WAY.sockets));
    await delay(waitMs);
  }

  /** No connection that is open now, or being opened, is given another request. */
  retireAll(): void {
    this.#peers.clear();
    this.#keepIdle(0);
  }

  #needsHttp1(origin: string): boolean {
    const until = this.#http1Until.get(origin);
    return until !== undefined && until > performance.now();
  }

  #adopt(key: string, peer: Peer, url: URL, link: Link): Connection {
    const isShared = link.socket instanceof TLSSocket && link.socket.alpnProtocol === 'h2';
    const events: ConnectionEvents = {
      onIdle: () => {
        if (!isShared) peer.available.push(pooled);
        this.#idle.push(pooled.place);
        if (this.#idle.size > this.#maxIdle) queueMicrotask(() => this.#keepIdle(this.#maxIdle));
      },
      onClosed: () => {
        const at = peer.available.indexOf(pooled);
        if (at >= 0) peer.available.splice(at, 1);
        pooled.place.leave();
        this.#count(key, peer, -1);
      },
      onNeedsHttp1: () => this.#http1Until.set(url.origin, performance.now() + HTTP1_MS),
    };
    const connection = new (isShared ? Http2Connection : Http1Connection)(url, link, this.#parser, events);
    const pooled: Pooled = { connection, place: new Place<Connection>(connection) };
    if (isShared) peer.available.push(pooled);
    peer.speaksHttp1 = !isShared;
    return connection;
  }

  #keepIdle(count: number): void {
    for (let oldest = this.#idle.head; oldest && this.#idle.size > count; oldest = this.#idle.head) {
      oldest.leave();
      oldest.item.close();
    }
  }

  #count(key: string, peer: Peer, change: number): void {
    this.size += change;
    peer.count += change;
    if (peer.count === 0 && this.#peers.get(key) === peer) this.#peers.delete(key);
  }
}

function keyOf(origin: string, { proxy, localAddress }: WayOut): string {
  return proxy === undefined && localAddress === undefined ? origin : `${origin} ${proxy} ${localAddress}`;
}
