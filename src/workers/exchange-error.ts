import { codeOf, type ErrorCode, messageOf } from '../job/index.js';
import type { Link } from './net/dial.js';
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
  /** The connection had carried an exchange before this one. */
  isReused: boolean;
  wasSent: boolean;
  /** Some of a response had arrived. */
  isResponding: boolean;
}

const CLIENT_CERTIFICATE = 'Give it one with hosts.*.tls.cert and hosts.*.tls.key for this host.';

/** Names the end of a connection that was carrying a request. */
export function brokenConnection(
  error: unknown,
  { proxy, lacksCertificate }: Link,
  { isReused, wasSent, isResponding }: Progress,
): Failure {
  if (codeOf(error).startsWith('ERR_SSL_') && /CERTIFICATE|UNKNOWN_CA|HANDSHAKE/.test(codeOf(error)))
    return tlsError(error).failure;
  if (isResponding) {
    const message = 'The server closed the connection before the response was complete.';
    return { code: 'reset', fault: 'transient', message };
  }
  const message = 'The server closed the connection without answering.';
  if (isReused) return { code: 'reset', fault: 'stale', neverArrived: !wasSent, message };
  if (proxy) return proxyHungUp(proxy).failure;
  if (!lacksCertificate) return { code: 'reset', fault: 'transient', message };
  // Some servers ask every client, so the two may have nothing to do with each other.
  return {
    code: 'tls',
    fault: 'transient',
    message: `The server asked for a client certificate, and then closed the connection. ${CLIENT_CERTIFICATE}`,
  };
}

export function failureOf(error: unknown): Failure {
  if (error instanceof ExchangeError) return error.failure;
  return { code: 'protocol', fault: 'permanent', message: `The exchange failed: ${messageOf(error)}.` };
}

/** Whether this process, or this machine, has run out of sockets and files. No host is to blame for that. */
export function isShortage(error: unknown): boolean {
  return /^(?:EMFILE|ENFILE|ENOBUFS|ENOMEM)$/.test(codeOf(error));
}

export function protocolError(message: string): ExchangeError {
  return new ExchangeError('protocol', 'permanent', message);
}

export function bodyTooLarge(maxBytes: number): ExchangeError {
  const message = `The body is larger than maxBodyBytes (${maxBytes}). Raise it, or use HEAD or "response": "file".`;
  return new ExchangeError('body_too_large', 'permanent', message);
}

export function checkDigest(digest: string, expected: string | undefined, fault: Fault = 'permanent'): void {
  if (expected === undefined || digest === expected.toLowerCase()) return;
  throw new ExchangeError(
    'checksum',
    fault,
    `The body's SHA-256 is ${digest}, and the job expects ${expected}.`,
  );
}

export function decodeError(reason: string): ExchangeError {
  return new ExchangeError('decode', 'permanent', `The body could not be decompressed: ${reason}.`);
}

export function proxyFailure(proxy: URL, reason: string): ExchangeError {
  return new ExchangeError('connect', 'way-out', `The worker's proxy at ${proxy.host} failed: ${reason}`);
}

export function proxyHungUp(proxy: URL): ExchangeError {
  const error = proxyFailure(proxy, 'it closed the connection without answering.');
  error.failure.mayBeTheHost = true;
  return error;
}

const TLS_ADVICE: readonly [RegExp, string][] = [
  [/wrong version|packet length/i, 'The port may speak plain HTTP: try http://.'],
  [/certificate required/i, `The server demands a client certificate. ${CLIENT_CERTIFICATE}`],
  [
    /bad certificate|unknown ca|alert certificate/i,
    'The server wants a client certificate that it trusts. Check hosts.*.tls.cert for this host.',
  ],
  [
    /legacy|unsupported protocol|protocol version|too small/i,
    "The server's TLS is out of date. To allow that, set hosts.*.tls.legacy for this host.",
  ],
  [
    /handshake failure/i,
    'The server may want a client certificate (hosts.*.tls.cert), or older ciphers (hosts.*.tls.legacy).',
  ],
];

export function tlsError(error: unknown): ExchangeError {
  // OpenSSL's own text, without the file and line that it comes with.
  const reason = /SSL routines:[^:]*:([^:]+)/.exec(messageOf(error))?.[1] ?? messageOf(error).trim();
  const advice = TLS_ADVICE.find(([pattern]) => pattern.test(reason))?.[1] ?? '';
  return new ExchangeError('tls', 'permanent', `TLS failed: ${reason} (${codeOf(error)}). ${advice}`.trim());
}
