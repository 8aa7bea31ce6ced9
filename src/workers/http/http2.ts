// One socket that carries many exchanges, each as a stream that can be reset alone.

import {
  type ClientHttp2Session,
  type ClientHttp2Stream,
  connect,
  constants,
  type OutgoingHttpHeaders,
} from 'node:http2';
import { MiB, messageOf } from '../../job/index.js';
import { brokenConnection, type Progress } from '../exchange-error.js';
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
import type { HeaderParser } from './response-headers.js';

const { NGHTTP2_CANCEL, NGHTTP2_REFUSED_STREAM, NGHTTP2_HTTP_1_1_REQUIRED } = constants;
/** What a stream that is not being read can hold. */
const STREAM_WINDOW_BYTES = MiB;
const SESSION_WINDOW_BYTES = 64 * MiB;
/** Until the server has said. */
const ASSUMED_STREAMS = 100;
/** Streams have 31-bit ids, of which a client has every other one. */
const MAX_USES = 2 ** 29;
const PING_MS = 2000;
/** For an upload that has been answered, and that the server has stopped reading. */
const UNREAD_UPLOAD_MS = 1000;
/** Node would drop a field whose value ends in a space. Node 20 cannot be told not to. */
const TOLERANCE = { strictFieldWhitespaceValidation: false };
const ERROR_NAMES =
  'NO_ERROR PROTOCOL_ERROR INTERNAL_ERROR FLOW_CONTROL_ERROR SETTINGS_TIMEOUT STREAM_CLOSED FRAME_SIZE_ERROR REFUSED_STREAM CANCEL COMPRESSION_ERROR CONNECT_ERROR ENHANCE_YOUR_CALM INADEQUATE_SECURITY HTTP_1_1_REQUIRED'.split(
    ' ',
  );
/** One side could not make sense of the other. */
const MISUNDERSTANDINGS = /PROTOCOL_ERROR|FRAME_SIZE|COMPRESSION|FLOW_CONTROL|INADEQUATE|Protocol error/;

interface Exchanging {
  /** None once it is over. Node's stream outlives young collections, and would keep the whole job with it. */
  handler: ResponseHandler | undefined;
  isResponding: boolean;
  /** Of its `Content-Length`. */
  missingBytes: number;
  error: unknown;
}

export class Http2Connection implements Connection {
  readonly #authority: string;
  readonly #link: Link;
  readonly #session: ClientHttp2Session;
  readonly #parser: HeaderParser;
  readonly #events: ConnectionEvents;
  readonly #idleTimer: NodeJS.Timeout;
  /** The streams that are not being read, each with the way to finish it if all of it has arrived. */
  readonly #paused = new Map<ClientHttp2Stream, () => void>();
  #maxStreams = ASSUMED_STREAMS;
  #streams = 0;
  #uses = 0;
  #answers = 0;
  #goAway: { code: number; lastStream: number } | undefined;
  #pingTimer: NodeJS.Timeout | undefined;
  #error: unknown;

  constructor(origin: URL, link: Link, parser: HeaderParser, events: ConnectionEvents) {
    this.#authority = origin.host;
    this.#link = link;
    this.#parser = parser;
    this.#events = events;
    // Node destroys the streams on each of these, with whatever they hold.
    const salvage = (): void => {
      for (const finishIfWhole of this.#paused.values()) finishIfWhole();
    };
    link.socket.prependListener('error', salvage).prependListener('close', salvage);
    this.#session = connect(origin, {
      ...TOLERANCE,
      createConnection: () => link.socket,
      settings: {
        enablePush: false,
        initialWindowSize: STREAM_WINDOW_BYTES,
        maxHeaderListSize: MAX_HEADER_BYTES,
      },
      maxHeaderListPairs: MAX_HEADER_BYTES / 32,
      maxSessionMemory: 1024,
    });
    this.#session
      .on('connect', () => this.#session.destroyed || this.#session.setLocalWindowSize(SESSION_WINDOW_BYTES))
      .on('remoteSettings', ({ maxConcurrentStreams = ASSUMED_STREAMS }) => {
        this.#maxStreams = maxConcurrentStreams;
      })
      .on('goaway', (code: number, lastStream: number) => {
        this.#goAway = { code, lastStream };
        salvage();
      })
      // Its streams end with it, and report this.
      .on('error', (error) => {
        this.#error ??= error;
      });
    this.#idleTimer = setTimeout(() => this.#streams === 0 && this.close(), MAX_IDLE_MS).unref();
    link.socket.once('close', () => {
      clearTimeout(this.#idleTimer);
      clearTimeout(this.#pingTimer);
      events.onClosed();
    });
  }

  get hasRoom(): boolean {
    return this.#streams < this.#maxStreams && !this.#pingTimer && this.#isOpen;
  }

  get #isOpen(): boolean {
    return (
      !this.#session.closed &&
      !this.#session.destroyed &&
      !this.#link.socket.destroyed &&
      this.#uses < MAX_USES
    );
  }

  request({ method, path, headers, body }: WireRequest, handler: ResponseHandler): Stream {
    const fields: OutgoingHttpHeaders = { ':method': method, ':path': path, ':authority': this.#authority };
    for (let at = 0; at < headers.length; at += 2) {
      const name = (headers[at] as string).toLowerCase();
      // It belongs to an upgrade from HTTP/1.1, and HTTP/2 forbids it.
      if (name !== 'http2-settings') fields[name] = headers[at + 1]?.trim();
    }
    if (body || /^(?:POST|PUT|PATCH|QUERY)$/.test(method))
      fields['content-length'] = Buffer.byteLength(body ?? '');
    const stream = this.#session.request(fields, { endStream: !body });
    if (body) stream.end(body);
    return this.#follow(stream, { handler, isResponding: false, missingBytes: 0, error: undefined });
  }

  #follow(stream: ClientHttp2Stream, exchange: Exchanging): Stream {
    const wasProven = this.#answers > 0;
    const end = (): ResponseHandler | undefined => {
      const { handler, isResponding } = exchange;
      if (!handler) return undefined;
      exchange.handler = undefined;
      if (--this.#streams === 0) this.#rest();
      if (isResponding) this.#answers++;
      this.#paused.delete(stream);
      if (!stream.closed && !stream.writableFinished)
        stream.setTimeout(UNREAD_UPLOAD_MS, () => stream.close(NGHTTP2_CANCEL));
      return handler;
    };
    // A stream that is reset, or loses its connection, is ended too. Node's servers may end a whole
    // body with a reset of NO_ERROR, so only a length can show that such a body is short.
    const onEnd = (): void => {
      if (exchange.isResponding && !stream.destroyed && !stream.rstCode && exchange.missingBytes <= 0)
        end()?.onEnd();
    };
    const finishIfWhole = (): void => {
      if (!stream.closed) return;
      while (stream.read() !== null);
      onEnd();
    };
    this.#uses++;
    this.#streams++;
    stream
      .on(
        'response',
        ({ ':status': status = 0, 'content-length': length = 0 }, _flags: number, raw: string[] = []) => {
          exchange.isResponding = true;
          exchange.missingBytes = Number(length);
          exchange.handler?.onHead(status, this.#parser.parseText(raw.slice(2)));
          // Not sooner: Node puts this event off by a tick, and a stream that flowed could give its data first.
          stream.on('data', (chunk: Buffer) => {
            exchange.missingBytes -= chunk.length;
            if (exchange.handler?.onData(chunk) === false) this.#paused.set(stream.pause(), finishIfWhole);
          });
        },
      )
      .on('end', onEnd)
      .on('error', (error) => {
        exchange.error = error;
      })
      .on('close', () =>
        end()?.onFailure(
          this.#failureOf(stream, exchange.error, {
            isReused: wasProven,
            wasSent: true,
            isResponding: exchange.isResponding,
          }),
        ),
      );
    queueMicrotask(() => exchange.handler?.onSent());
    return {
      resume: () => void this.#paused.delete(stream.resume()),
      abort: () => {
        if (exchange.handler && !exchange.isResponding) this.#checkAlive();
        stream.resume().close(NGHTTP2_CANCEL);
        end();
        return true;
      },
    };
  }

  close(): void {
    this.#session.destroy();
    // After the GOAWAY that this sends, but without waiting for a peer that may be gone.
    setImmediate(() => this.#link.socket.destroy());
  }

  #rest(): void {
    this.#idleTimer.refresh();
    if (this.#isOpen) this.#events.onIdle();
    else this.close();
  }

  /** A request that got no answer may mean a dead connection, which must not be given its retry. */
  #checkAlive(): void {
    if (this.#pingTimer || !this.#isOpen) return;
    this.#pingTimer = setTimeout(
      () => (this.#streams === 0 ? this.close() : this.#session.close()),
      PING_MS,
    ).unref();
    this.#session.ping((error) => {
      clearTimeout(this.#pingTimer);
      if (!error) this.#pingTimer = undefined;
    });
  }

  #failureOf(
    { id = Number.POSITIVE_INFINITY, rstCode }: ClientHttp2Stream,
    error: unknown,
    progress: Progress,
  ): Failure {
    const goAway = this.#goAway;
    const code = goAway?.code || rstCode;
    const name = ERROR_NAMES[code] ?? `code ${code}`;
    const isMisunderstood = MISUNDERSTANDINGS.test(`${name} ${messageOf(this.#error ?? '')}`);
    if (isMisunderstood || code === NGHTTP2_HTTP_1_1_REQUIRED) this.#events.onNeedsHttp1();
    const isPastLast = goAway !== undefined && id > goAway.lastStream;
    const isUnprocessed = code === NGHTTP2_REFUSED_STREAM || code === NGHTTP2_HTTP_1_1_REQUIRED || isPastLast;
    if (isUnprocessed && !progress.isResponding)
      return {
        code: 'reset',
        fault: 'unprocessed',
        wasCrowdedOut: isPastLast && goAway.lastStream > 0,
        message: `The server turned the request away over HTTP/2 (${name}).`,
      };
    if (isMisunderstood)
      return { code: 'protocol', fault: 'stale', message: `The server's HTTP/2 is broken (${name}).` };
    if (this.#session.destroyed || this.#link.socket.destroyed)
      return brokenConnection(this.#error ?? error, this.#link, progress);
    return {
      code: 'reset',
      fault: 'transient',
      message: `The server reset the request's HTTP/2 stream (${name}).`,
    };
  }
}
