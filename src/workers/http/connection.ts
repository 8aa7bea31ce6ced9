// What an exchange asks of a connection, whichever version of HTTP it speaks.

import { KiB, type ResponseHeaders } from '../../job/index.js';
import type { Failure } from '../transport.js';

export const MAX_HEADER_BYTES = 256 * KiB;
export const MAX_IDLE_MS = 30_000;

export interface WireRequest {
  method: string;
  path: string;
  /** Names, as they are to be spelt, and values in turn. */
  headers: string[];
  body: string | undefined;
}

/** Never called from within `request`, nor after `abort`, `onEnd` or `onFailure`. */
export interface ResponseHandler {
  onSent(): void;
  onHead(status: number, headers: ResponseHeaders): void;
  /** Returns false to ask for a pause, which `resume` ends. */
  onData(chunk: Buffer): boolean;
  onEnd(): void;
  onFailure(failure: Failure): void;
}

export interface Stream {
  resume(): void;
  /** Returns whether the request may have been sent. */
  abort(): boolean;
}

export interface ConnectionEvents {
  /** Its last request has ended, and it can carry more. */
  onIdle(): void;
  onClosed(): void;
  /** The origin's HTTP/2 is of no use. */
  onNeedsHttp1(): void;
}

export interface Connection {
  /** Whether it can take another request now. */
  readonly hasRoom: boolean;
  request(request: WireRequest, handler: ResponseHandler): Stream;
  close(): void;
}
