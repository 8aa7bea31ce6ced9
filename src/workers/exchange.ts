// One request and its response, on whichever connection can be had.

import { createHash } from 'node:crypto';
import type { CompressedBody, OriginResponse, ResponseHeaders } from '../job/index.js';
import type { BodyBudget } from './body/body-budget.js';
import { BodyReader, type BodySink } from './body/body-reader.js';
import { parseCodings } from './body/decompress.js';
import { Download, type DownloadSink } from './body/download.js';
import { encodeBody } from './body/encode-body.js';
import { bodyTooLarge, checkDigest, failureOf, isShortage } from './exchange-error.js';
import type { HostSettingsTable } from './host-settings.js';
import type { Connection, ResponseHandler, Stream } from './http/connection.js';
import type { ConnectionPool } from './http/connection-pool.js';
import { isBodiless } from './http/response-head.js';
import { declaredLength } from './http/response-headers.js';
import { Dial } from './net/dial.js';
import type { Dialer } from './net/dialer.js';
import { isHttpProxy, proxyHeaders, proxyRefusedCredentials } from './net/proxy.js';
import { headerList } from './request-headers.js';
import {
  type ExchangeHandle,
  type ExchangeListener,
  type ExchangeRequest,
  type ExchangeResult,
  type Failure,
  isRedirect,
  type WayOut,
} from './transport.js';

/** Of a response that comes in place of a file, the result keeps this much. */
const MAX_ERROR_PAGE_BYTES = 65_536;
const NO_BYTES = Buffer.alloc(0);
/** Bounds the work of reading a header that the origin chose. */
const MAX_CONTENT_TYPE_LENGTH = 256;

export interface ExchangeResources {
  connections: ConnectionPool;
  dialer: Dialer;
  hosts: HostSettingsTable;
  budget: BodyBudget;
  userAgent: string;
}

type State =
  | { phase: 'dialling'; dial: Dial }
  | { phase: 'exchanging'; stream: Stream }
  /** The response has all arrived, and is being decoded or judged. */
  | { phase: 'received' }
  | { phase: 'over' };

export class Exchange implements ExchangeHandle, ResponseHandler, BodySink, DownloadSink {
  readonly #request: ExchangeRequest;
  readonly #wayOut: WayOut;
  readonly #resources: ExchangeResources;
  readonly #listener: ExchangeListener;
  #state: State = { phase: 'received' };
  #response: OriginResponse | undefined;
  readonly #download: Download | undefined;
  #reader: BodyReader | Download | undefined;

  constructor(
    request: ExchangeRequest,
    wayOut: WayOut,
    resources: ExchangeResources,
    listener: ExchangeListener,
  ) {
    this.#download = request.download && new Download(request, request.download, this);
    this.#request = this.#download
      ? { ...request, headers: { ...this.#download.headers, ...request.headers } }
      : request;
    this.#wayOut = wayOut;
    this.#resources = resources;
    this.#listener = listener;
    const connection = request.needsFreshConnection
      ? undefined
      : resources.connections.find(request.origin, wayOut);
    try {
      if (connection) this.#send(connection);
      else this.#dial().catch((error: unknown) => this.onError(error));
    } catch (error) {
      // The listener hears nothing until it has been given this exchange.
      queueMicrotask(() => this.onError(error));
    }
  }

  abort(): boolean {
    const wasReceived = this.#state.phase === 'received';
    return this.#leave({ phase: 'over' }) || wasReceived;
  }

  onSent(): void {
    this.#listener.onSent();
  }

  onHead(status: number, headers: ResponseHeaders): void {
    this.#response = { status, headers, bytes: undefined, body: undefined };
    this.#listener.onProgress(0);
    try {
      this.#reader = this.#readerFor(this.#response);
      // The headers are the whole answer. If more is still to come after this read, it is cut off.
      if (!this.#reader) queueMicrotask(() => this.onBody(NO_BYTES, 0));
    } catch (error) {
      this.onError(error);
    }
  }

  onData(chunk: Buffer): boolean {
    return this.#reader?.push(chunk) ?? true;
  }

  onEnd(): void {
    this.#state = { phase: 'received' };
    try {
      this.#reader?.end();
    } catch (error) {
      this.onError(error);
    }
  }

  onFailure(failure: Failure): void {
    this.#state = { phase: 'received' };
    if (this.#reader instanceof Download) this.#reader.end(failure);
    else if (!this.#response || this.#reader) this.#finish({ response: this.#response, failure });
  }

  onError(error: unknown): void {
    const [response, failure] = [this.#response, failureOf(error)];
    const isTooLarge = failure.code === 'body_too_large';
    // An error's status says more than what is wrong with its page, and decides whether to retry.
    const isEnough =
      response &&
      (response.status >= 400
        ? isTooLarge || failure.code === 'decode'
        : isTooLarge && this.#request.truncates);
    this.#finish(isEnough ? { response } : { response, failure });
  }

  onBody(body: Buffer, length: number | undefined, compressed?: CompressedBody): void {
    const response = this.#response as OriginResponse;
    if (this.#state.phase === 'over') return;
    response.bytes = length;
    try {
      const { sha256, method } = this.#request;
      if (sha256 && method !== 'HEAD' && response.status < 300)
        checkDigest(createHash('sha256').update(body).digest('hex'), sha256);
    } catch (error) {
      this.onError(error);
      return;
    }
    const contentType = response.headers['content-type']?.slice(0, MAX_CONTENT_TYPE_LENGTH) as
      | string
      | undefined;
    const mode = this.#request.response;
    const encoded =
      mode === 'none' ? undefined : encodeBody(body, compressed, contentType, mode === 'base64');
    if (encoded instanceof Promise) {
      this.onStalled(true);
      encoded.then(
        (whole) => this.#finish({ response: { ...response, body: whole } }),
        (error: unknown) => this.onError(error),
      );
      return;
    }
    response.body = encoded;
    this.#finish({ response });
  }

  onProgress(bytes: number, keptBytes: number | undefined): void {
    this.#listener.onProgress(bytes, keptBytes);
  }

  onDownloaded(result: ExchangeResult): void {
    this.#finish(result);
  }

  onStalled(stalled: boolean): void {
    if (this.#state.phase !== 'over') this.#listener.onStalled(stalled);
  }

  onDrain(): void {
    if (this.#state.phase === 'exchanging') this.#state.stream.resume();
  }

  /** The proxy that reads the request and answers it. Through a tunnel there is none. */
  get #forwardProxy(): string | undefined {
    const { proxy } = this.#wayOut;
    return proxy !== undefined && this.#request.origin.startsWith('http:') && isHttpProxy(proxy)
      ? proxy
      : undefined;
  }

  async #dial(): Promise<void> {
    const { connections } = this.#resources;
    const dial = new Dial();
    this.#state = { phase: 'dialling', dial };
    for (;;) {
      try {
        return await connections.open(this.#request, this.#wayOut, dial, (connection) =>
          dial.isAborted ? connection.close() : this.#send(connection),
        );
      } catch (error) {
        if (!isShortage(error) || dial.isAborted) throw error;
      }
      this.#listener.onStalled(true);
      await connections.giveWay();
      dial.throwIfAborted();
      this.#listener.onStalled(false);
    }
  }

  #send(connection: Connection): void {
    const { origin, path, method, body, takesHostHeaders } = this.#request;
    const { hosts, userAgent } = this.#resources;
    const proxy = this.#forwardProxy;
    const headers = headerList(
      this.#request,
      takesHostHeaders ? hosts.of(origin)?.headers : undefined,
      userAgent,
    );
    if (proxy) headers.push(...Object.entries(proxyHeaders(new URL(proxy))).flat());
    this.#state = {
      phase: 'exchanging',
      stream: connection.request({ method, path: proxy ? origin + path : path, headers, body }, this),
    };
  }

  #readerFor(response: OriginResponse): BodyReader | Download | undefined {
    const { method, followsRedirects, maxBodyBytes, truncates } = this.#request;
    const { status, headers } = response;
    if (method !== 'HEAD' && this.#download?.begin(response)) return this.#download;
    const maxBytes = this.#download ? MAX_ERROR_PAGE_BYTES : maxBodyBytes;
    if (method === 'HEAD' || isBodiless(status) || (followsRedirects && isRedirect(response)))
      return undefined;
    const contentLength = declaredLength(headers);
    if (contentLength === 0) return undefined;
    const codings = parseCodings(headers);
    const keep = this.#request.response !== 'none';
    const keepsStart = keep && (truncates || this.#download !== undefined);
    if (codings.length === 0 && (contentLength ?? 0) > maxBytes && !keepsStart) throw bodyTooLarge(maxBytes);
    return new BodyReader(
      { codings, maxBytes, contentLength, keep, keepsStart },
      this.#resources.budget,
      this,
    );
  }

  #finish(result: ExchangeResult): void {
    if (this.#state.phase === 'over') return;
    const proxy = result.response?.status === 407 ? this.#forwardProxy : undefined;
    this.#leave({ phase: proxy ? 'received' : 'over' });
    if (proxy) void this.#finishAfterAsking(new URL(proxy), result);
    else this.#listener.onResult(result);
  }

  async #finishAfterAsking(proxy: URL, result: ExchangeResult): Promise<void> {
    const isRefused = await this.#resources.dialer.refusesCredentials(
      new URL(this.#request.origin),
      this.#wayOut,
    );
    if (this.#state.phase === 'over') return;
    this.#state = { phase: 'over' };
    // A proxy that cannot be asked is no working way out either, but it may have passed the request on.
    const failure = { ...proxyRefusedCredentials(proxy).failure, neverArrived: isRefused };
    this.#listener.onResult(isRefused === false ? result : { failure });
  }

  /** Gives back what it holds. Returns whether a request was on its way. */
  #leave(next: State): boolean {
    const state = this.#state;
    this.#state = next;
    this.#reader?.close();
    if (state.phase === 'dialling') state.dial.abort();
    return state.phase === 'exchanging' && state.stream.abort();
  }
}
