import type { Socket } from 'node:net';
import { type buildConnector, Client, type Dispatcher } from 'undici';
import { KiB } from '../job/index.js';
import type { Dialer, SocketOwner } from './dialer.js';
import type { WayOut } from './transport.js';

const MAX_HEADER_BYTES = 64 * KiB;
const MAX_IDLE_MS = 30_000;
/** Made once, since capturing a stack costs more than closing the socket. */
const CLOSED = new Error('the connection was closed');

/**
 * One socket that carries one exchange at a time. undici speaks HTTP on it, but the socket is
 * ours: undici ignores an abort while it connects, and `close` must not.
 */
export class Connection implements SocketOwner {
  readonly key: string;
  readonly proxy: URL | undefined;
  /** Exchanges begun on the current socket. */
  uses = 0;
  /** The socket ended in an error rather than an orderly close. */
  wasReset = false;
  /** Since the pool last looked for one to close. */
  wasReused = false;
  readonly #client: Client;
  readonly #onSocketClosed: (connection: Connection) => void;
  #socket: Socket | undefined;
  #closed = false;

  constructor(
    key: string,
    origin: string,
    wayOut: WayOut,
    dialer: Dialer,
    onSocketClosed: (connection: Connection) => void,
  ) {
    const url = new URL(origin);
    this.key = key;
    // Through a tunnel the proxy is invisible. Without one, it is who reads the request.
    this.proxy = wayOut.proxy && url.protocol === 'http:' ? new URL(wayOut.proxy) : undefined;
    this.#onSocketClosed = onSocketClosed;
    const connect: buildConnector.connector = (_options, callback) => {
      dialer.dial(url, wayOut, this).then(
        (socket) => callback(null, socket),
        (error: Error) => callback(error, null),
      );
    };
    this.#client = new Client(url, {
      connect,
      maxHeaderSize: MAX_HEADER_BYTES,
      keepAliveTimeout: MAX_IDLE_MS,
      keepAliveMaxTimeout: MAX_IDLE_MS,
      // The balancer keeps the time, and more exactly than these half-second timers.
      headersTimeout: 0,
      bodyTimeout: 0,
    });
  }

  get isOpen(): boolean {
    return this.#socket?.destroyed === false;
  }

  get closedByPeer(): boolean {
    return this.wasReset || this.#socket?.readableEnded === true;
  }

  dispatch(options: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler): void {
    this.#client.dispatch(options, handler);
  }

  adopt(socket: Socket): void {
    this.#socket = socket;
    this.uses = 0;
    this.wasReset = false;
    socket.on('error', (error) => {
      // Whoever is dialling or reading hears the error too, and reports it.
      if ('syscall' in error) this.wasReset = true;
    });
    socket.once('close', () => this.#onSocketClosed(this));
  }

  throwIfClosed(): void {
    if (this.#closed) throw new Error('the connection was closed while it was being opened');
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    void this.#client.destroy(CLOSED);
    // With an error, so that a dial that awaits this socket ends too.
    if (this.isOpen) this.#socket?.destroy(CLOSED);
  }
}
