import { codeOf, type ErrorCode, messageOf } from '../job/index.js';
import type { Failure, Fault } from './transport.js';

/** An error whose code and fault were known where it was thrown. */
export class ExchangeError extends Error {
  override readonly name = 'ExchangeError';
  readonly failure: Failure;

  constructor(code: ErrorCode, fault: Fault, message: string) {
    super(message);
    this.failure = { code, fault, message };
  }
}

export interface Progress {
  /** The proxy that was to read the request and answer it. */
  proxy: URL | undefined;
  /** The connection had carried an exchange before this one. */
  reused: boolean;
  /** Some of a response had arrived. */
  responding: boolean;
  /** The origin closed or reset the connection. */
  closedByPeer: boolean;
}

/** Names an error from an open connection. */
export function classify(error: unknown, { proxy, reused, responding, closedByPeer }: Progress): Failure {
  if (error instanceof ExchangeError) return error.failure;
  const code = codeOf(error);
  if (code === 'UND_ERR_HEADERS_OVERFLOW') {
    return { code: 'protocol', fault: 'permanent', message: 'The response headers are larger than 64 KiB.' };
  }
  if (code.startsWith('ERR_SSL_')) return tlsFailure(error);
  if (!closedByPeer) {
    const message = `The server did not answer in valid HTTP/1.1: ${messageOf(error)}. Check the scheme and the port.`;
    return { code: 'protocol', fault: 'permanent', message };
  }
  if (responding) {
    const message = 'The server closed the connection before the response was complete.';
    return { code: 'reset', fault: 'transient', message };
  }
  // A working proxy reports an origin's failure with a status; it does not just hang up.
  if (proxy && !reused) return proxyFailure(proxy, 'it closed the connection without answering.').failure;
  const message = 'The server closed the connection without answering.';
  return { code: 'reset', fault: reused ? 'stale' : 'transient', message };
}

export function bodyTooLarge(maxBytes: number): ExchangeError {
  const message = `The body is larger than maxBodyBytes (${maxBytes}). Raise it, up to 100 MiB, or use HEAD.`;
  return new ExchangeError('body_too_large', 'permanent', message);
}

export function proxyFailure(proxy: URL, reason: string): ExchangeError {
  return new ExchangeError('connect', 'way-out', `The worker's proxy at ${proxy.host} failed: ${reason}`);
}

export function tlsFailure(error: unknown): Failure {
  const code = codeOf(error);
  const reason = error instanceof Error && 'reason' in error ? String(error.reason) : messageOf(error);
  const advice = /SELF_SIGNED|UNABLE_TO/.test(code)
    ? ' To trust a private authority, set NODE_EXTRA_CA_CERTS to its certificate file.'
    : /WRONG_VERSION|PACKET_LENGTH/.test(code)
      ? ' The port may speak plain HTTP: try http://.'
      : '';
  return { code: 'tls', fault: 'permanent', message: `TLS failed: ${reason.trim()} (${code}).${advice}` };
}
