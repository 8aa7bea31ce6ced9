// One request and its response on one connection. The handler methods are undici's older set,
// which hands over header bytes as they came; the newer one has already read them as Latin-1.
import type { Dispatcher } from 'undici';
import type { CompressedBody, OriginResponse } from '../job/index.js';
import type { BodyBudget } from './body-budget.js';
import { BodyReader, type BodySink } from './body-reader.js';
import type { Connection } from './connection.js';
import type { ConnectionPool } from './connection-pool.js';
import { parseCodings } from './decompress.js';
import type { Dialer } from './dialer.js';
import { encodeBody } from './encode-body.js';
import { bodyTooLarge, classify } from './exchange-error.js';
import { proxyHeaders, proxyRefusedCredentials } from './proxy.js';
import type { HeaderParser } from './response-headers.js';
import {
  type ExchangeHandle,
  type ExchangeListener,
  type ExchangeRequest,
  type ExchangeResult,
  isRedirect,
  type WayOut,
} from './transport.js';

const NO_BYTES = Buffer.alloc(0);
/** Bounds the work of reading a header that the origin chose. */
const MAX_CONTENT_TYPE_LENGTH = 256;

export interface ExchangeResources {
  connections: ConnectionPool;
  dialer: Dialer;
  budget: BodyBudget;
  headerParser: HeaderParser;
  userAgent: string;
}

export class Exchange implements ExchangeHandle, Dispatcher.DispatchHandler, BodySink {
  readonly #request: ExchangeRequest;
  readonly #resources: ExchangeResources;
  readonly #listener: ExchangeListener;
  /** Until the response has been read to its end. */
  #connection: Connection | undefined;
  #response: OriginResponse | undefined;
  #reader: BodyReader | undefined;
  #resume: (() => void) | undefined;
  #dispatching = true;
  #sent = false;
  #responding = false;
  #needsNoBody = false;
  #doubtsProxy = false;
  #ended = false;
  #isAborted = false;
  readonly #wayOut: WayOut;

  constructor(
    request: ExchangeRequest,
    wayOut: WayOut,
    resources: ExchangeResources,
    listener: ExchangeListener,
  ) {
    this.#request = request;
    this.#wayOut = wayOut;
    this.#resources = resources;
    this.#listener = listener;
    const { origin, path, method, body } = request;
    const connection = resources.connections.acquire(origin, wayOut, request.needsFreshConnection);
    const { proxy } = connection;
    const headers = headerList(request, resources, proxy);
    this.#connection = connection;
    connection.dispatch({ path: proxy ? origin + path : path, method, headers, body }, this);
    this.#dispatching = false;
  }

  abort(): boolean {
    this.#isAborted = true;
    this.#end();
    return this.#sent;
  }

  onConnect(): void {
    if (!this.#connection) return;
    this.#connection.uses++;
    this.#sent = true;
    if (this.#dispatching) queueMicrotask(() => this.#ended || this.#listener.onSent());
    else this.#listener.onSent();
  }

  onResponseStarted(): void {
    this.#responding = true;
  }

  onHeaders(status: number, rawHeaders: Buffer[], resume: () => void): boolean {
    if (status < 200 || this.#ended) return true;
    this.#resume = resume;
    try {
      if (status === 407 && this.#connection?.proxy) this.#doubtsProxy = true;
      const headers = this.#resources.headerParser.parse(rawHeaders);
      // The list is as old as the connection's last pause, and would keep these from being collected young.
      rawHeaders.length = 0;
      this.#response = { status, headers, bytes: undefined, body: undefined };
      this.#reader = this.#readerFor(this.#response);
      this.#needsNoBody = !this.#reader;
      // The headers are the whole answer. If more is still to come after this read, the socket goes.
      if (this.#needsNoBody) queueMicrotask(() => this.onBody(NO_BYTES, 0));
    } catch (error) {
      this.onError(error);
    }
    return true;
  }

  onData(chunk: Buffer): boolean {
    return this.#ended || (this.#reader?.push(chunk) ?? true);
  }

  onComplete(): void {
    const connection = this.#connection;
    if (!connection) return;
    try {
      // undici takes a reset for the end of a body that only the connection's close delimits.
      if (connection.wasReset && this.#reader && this.#endsAtClose()) throw new Error('reset');
      this.#connection = undefined;
      this.#resources.connections.release(connection);
      this.#reader?.end();
    } catch (error) {
      this.onError(error);
    }
  }

  onError(error: unknown): void {
    if (this.#ended || this.#needsNoBody) return;
    const failure = classify(error, {
      proxy: this.#connection?.proxy,
      reused: (this.#connection?.uses ?? 0) > 1,
      responding: this.#responding,
      closedByPeer: this.#connection?.closedByPeer ?? false,
    });
    if (this.#dispatching) queueMicrotask(() => this.#finish({ failure }));
    else this.#finish({ response: this.#response, failure });
  }

  onBody(body: Buffer, length: number, compressed?: CompressedBody): void {
    const response = this.#response;
    if (!response || this.#ended) return;
    response.bytes = length;
    if (this.#request.response !== 'none') {
      const contentType = response.headers['content-type']?.slice(0, MAX_CONTENT_TYPE_LENGTH) as
        | string
        | undefined;
      response.body = encodeBody(body, compressed, contentType, this.#request.response === 'base64');
    }
    this.#finish({ response });
  }

  onStalled(stalled: boolean): void {
    this.#listener.onStalled(stalled);
  }

  onDrain(): void {
    // undici's parser must not be entered from one of its own callbacks.
    queueMicrotask(() => this.#connection && this.#resume?.());
  }

  #readerFor(response: OriginResponse): BodyReader | undefined {
    const { method, followsRedirects, maxBodyBytes: maxBytes } = this.#request;
    const { status, headers } = response;
    if (method === 'HEAD' || status === 204 || status === 304) return undefined;
    if (followsRedirects && isRedirect(response)) return undefined;
    const contentLength =
      headers['content-length'] === undefined ? undefined : Number(headers['content-length']);
    if (contentLength === 0) return undefined;
    const codings = parseCodings(headers['content-encoding']);
    if (codings.length === 0 && (contentLength ?? 0) > maxBytes) throw bodyTooLarge(maxBytes);
    const keep = this.#request.response !== 'none';
    return new BodyReader({ codings, maxBytes, contentLength, keep }, this.#resources.budget, this);
  }

  #endsAtClose(): boolean {
    const headers = this.#response?.headers;
    return headers?.['content-length'] === undefined && headers?.['transfer-encoding'] === undefined;
  }

  #finish(result: ExchangeResult): void {
    if (this.#ended) return;
    this.#end();
    if (this.#doubtsProxy) void this.#finishAfterAsking(result);
    else this.#listener.onResult(result);
  }

  async #finishAfterAsking(result: ExchangeResult): Promise<void> {
    const isRefused = await this.#resources.dialer.refusesCredentials(
      new URL(this.#request.origin),
      this.#wayOut,
    );
    const { failure } = proxyRefusedCredentials(new URL(this.#wayOut.proxy as string));
    if (!this.#isAborted) this.#listener.onResult(isRefused ? { failure } : result);
  }

  #end(): void {
    this.#ended = true;
    this.#reader?.close();
    if (this.#connection) this.#resources.connections.discard(this.#connection);
    this.#connection = undefined;
  }
}

/** Names and values in turn, which is the form that costs undici least. */
function headerList(
  { headers }: ExchangeRequest,
  { userAgent }: ExchangeResources,
  proxy: URL | undefined,
): string[] {
  const list: string[] = [];
  if (headers['user-agent'] === undefined) list.push('user-agent', userAgent);
  if (headers.accept === undefined) list.push('accept', '*/*');
  if (headers['accept-encoding'] === undefined) list.push('accept-encoding', 'gzip, deflate, br');
  for (const entry of Object.entries(proxy ? { ...headers, ...proxyHeaders(proxy) } : headers))
    list.push(...entry);
  return list;
}
