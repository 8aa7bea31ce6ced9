// One socket that carries one exchange at a time. undici speaks HTTP on it, and reads it through
// the repairer. The handler methods are undici's older set, which hands over header bytes as they came.

import type { Socket } from 'node:net';
import { Client, type Dispatcher } from 'undici';
import { codeOf, messageOf } from '../../job/index.js';
import { brokenConnection, ExchangeError, protocolError } from '../exchange-error.js';
import type { Link } from '../net/dial.js';
import type { Failure } from '../transport.js';
import {
  type Connection,
  type ConnectionEvents,
  MAX_HEADER_BYTES,
  MAX_IDLE_MS,
  type ResponseHandler,
  type Stream,
  type WireRequest,
} from './connection.js';
import { Repairer } from './repairer.js';
import type { HeaderParser } from './response-headers.js';

/** Made once, since capturing a stack costs more than closing the socket. */
const CLOSED = new Error('the connection was closed');

interface Current {
  handler: ResponseHandler;
  method: string;
  phase: 'dispatching' | 'queued' | 'sent';
}

export class Http1Connection implements Connection, Stream, Dispatcher.DispatchHandler {
  readonly #link: Link;
  readonly #socket: Socket;
  readonly #client: Client;
  readonly #parser: HeaderParser;
  readonly #events: ConnectionEvents;
  readonly #repairer = new Repairer();
  #current: Current | undefined;
  #unread: Buffer[] = [];
  #uses = 0;
  #isPaused = false;
  #socketError: unknown;

  constructor(origin: URL, link: Link, parser: HeaderParser, events: ConnectionEvents) {
    const { socket } = link;
    this.#link = link;
    this.#socket = socket;
    this.#parser = parser;
    this.#events = events;
    this.#intercept(socket);
    socket.on('error', (error) => {
      this.#socketError ??= error;
    });
    socket.once('close', events.onClosed);
    this.#client = new Client(origin, {
      connect: (_options, callback) =>
        queueMicrotask(() => (socket.destroyed ? callback(CLOSED, null) : callback(null, socket))),
      maxHeaderSize: 2 * MAX_HEADER_BYTES,
      keepAliveTimeout: MAX_IDLE_MS,
      keepAliveMaxTimeout: MAX_IDLE_MS,
      // The balancer keeps the time, and more exactly than these half-second timers.
      headersTimeout: 0,
      bodyTimeout: 0,
    });
  }

  get hasRoom(): boolean {
    return !this.#current && !this.#socket.destroyed;
  }

  request({ method, path, headers, body }: WireRequest, handler: ResponseHandler): Stream {
    const current: Current = { handler, method, phase: 'dispatching' };
    this.#current = current;
    // undici would close the connection after a HEAD, in case a body follows. The repairer sees to that.
    const reset = method === 'HEAD' ? false : undefined;
    this.#client.dispatch({ method, path, headers, body, reset }, this);
    if (current.phase === 'dispatching') current.phase = 'queued';
    return this;
  }

  resume(): void {
    if (!this.#isPaused) return;
    this.#isPaused = false;
    // undici's parser must not be entered from one of its own callbacks.
    queueMicrotask(() => this.#socket.emit('readable'));
  }

  abort(): boolean {
    const wasSent = this.#current?.phase === 'sent';
    this.close();
    return wasSent;
  }

  close(): void {
    this.#current = undefined;
    if (!this.#client.destroyed) void this.#client.destroy(CLOSED);
    this.#socket.destroy();
  }

  onConnect(): void {
    const current = this.#current;
    if (!current) return;
    this.#uses++;
    this.#repairer.expect(current.method);
    if (current.phase === 'dispatching')
      queueMicrotask(() => this.#current === current && current.handler.onSent());
    else current.handler.onSent();
    current.phase = 'sent';
  }

  onHeaders(status: number, rawHeaders: Buffer[]): boolean {
    const { fields } = this.#repairer;
    const headers = fields ? this.#parser.parseText(fields) : this.#parser.parse(rawHeaders);
    // The list is as old as the connection's last pause, and would keep these from being collected young.
    rawHeaders.length = 0;
    this.#current?.handler.onHead(status, headers);
    return true;
  }

  /** undici is never paused itself: it would take a close that came meanwhile for a body cut short. */
  onData(chunk: Buffer): boolean {
    if (this.#current?.handler.onData(chunk) === false) this.#isPaused = true;
    return true;
  }

  onComplete(): void {
    const current = this.#current;
    if (!current) return;
    // undici takes a reset for the end of a body that only the connection's close delimits.
    if (this.#socketError && this.#repairer.endsAtClose) {
      this.onError(this.#socketError);
      return;
    }
    this.#current = undefined;
    this.resume();
    if (this.#repairer.isReusable) this.#events.onIdle();
    else queueMicrotask(() => this.close());
    current.handler.onEnd();
  }

  onError(error: unknown): void {
    const current = this.#current;
    if (!current) return;
    const failure = this.#failureOf(this.#socketError ?? error, current.phase === 'sent');
    // Put off, since this may come from within `request`, or from within undici's parser.
    queueMicrotask(() => {
      if (this.#current !== current) return;
      this.close();
      current.handler.onFailure(failure);
    });
  }

  #failureOf(error: unknown, wasSent: boolean): Failure {
    if (codeOf(error) === 'UND_ERR_INVALID_ARG')
      return protocolError(`The request cannot be sent: ${messageOf(error)}.`).failure;
    const isReused = this.#uses > Number(wasSent);
    try {
      if (error instanceof ExchangeError) throw error;
      this.#repairer.end();
    } catch (thrown) {
      const { failure } = thrown as ExchangeError;
      // What an earlier response left behind says nothing about this one.
      return isReused && !this.#repairer.hasHead ? { ...failure, fault: 'stale' } : failure;
    }
    if (error instanceof Error && error.name === 'HTTPParserError' && !this.#socket.readableEnded)
      return protocolError(`The response cannot be read: ${error.message}.`).failure;
    return brokenConnection(error, this.#link, {
      isReused,
      wasSent,
      isResponding: wasSent && this.#repairer.isResponding,
    });
  }

  #intercept(socket: Socket): void {
    const read = socket.read.bind(socket);
    const write = socket.write.bind(socket) as (...args: unknown[]) => boolean;
    // Streams call it with a size to drive themselves. Only undici calls it without.
    socket.read = (size?: number): Buffer | null => {
      if (size !== undefined) return read(size);
      while (this.#unread.length === 0) {
        const chunk: Buffer | null = this.#isPaused || socket.destroyed ? null : read();
        if (chunk === null) return null;
        this.#repair(chunk);
      }
      return this.#unread.shift() as Buffer;
    };
    // Some old servers know a field only in its usual letter case. undici writes a head as text, and a body as bytes.
    socket.write = (data: unknown, encoding?: unknown, done?: unknown): boolean =>
      write(typeof data === 'string' ? withUsualSpellings(data) : data, encoding, done);
  }

  #repair(chunk: Buffer): void {
    try {
      this.#unread = this.#repairer.push(chunk);
      if (this.#current?.phase !== 'sent' && !this.#repairer.isReusable) this.#socket.destroy();
    } catch (error) {
      this.#socketError ??= error;
      this.#socket.destroy(error as Error);
    }
  }
}

function withUsualSpellings(head: string): string {
  return head
    .replace('\nhost:', '\nHost:')
    .replace('\nconnection:', '\nConnection:')
    .replace('\ncontent-length:', '\nContent-Length:');
}
