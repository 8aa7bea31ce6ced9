// What the balancer asks of a worker. Requests and results are plain data, so they can cross threads.
import type { JobError, OriginResponse, ResponseMode } from '../job/index.js';
import type { DefaultProxy } from './net/default-proxy.js';

/** How a worker's requests leave this machine. */
export interface WayOut {
  proxy?: string;
  localAddress?: string;
}

export interface DownloadTarget {
  /** Where the body goes. Beside it is kept what is needed to carry on after a break. */
  path: string;
  minFreeBytes: number;
  /** Headers that ask for the body only if it has changed. */
  conditions: Readonly<Record<string, string>> | undefined;
}

export interface ExchangeRequest {
  origin: string;
  path: string;
  method: string;
  /** Lower-case names. */
  headers: Readonly<Record<string, string>>;
  /** How the job wrote them, by those names. */
  spellings: Readonly<Record<string, string>> | undefined;
  /** Whether the headers that the operator set for the host are added. */
  takesHostHeaders: boolean;
  body: string | undefined;
  response: ResponseMode;
  download: DownloadTarget | undefined;
  /** The digest that the body of a 2xx must have. */
  sha256: string | undefined;
  maxBodyBytes: number;
  /** If so, the rest of a larger body is left unread, and that is no failure. */
  truncates: boolean;
  /** If so, the body of a redirect is not read. */
  followsRedirects: boolean;
  needsFreshConnection: boolean;
  /** Certificates, in PEM, that the host is known to leave out of its chain. */
  issuers: readonly string[] | undefined;
}

/**
 * - `undialled`: refused before any connection was tried, and for good
 * - `unreachable`: no connection could be made to the host
 * - `resolver`: the name could not be looked up, and nor could others
 * - `way-out`: the worker's own proxy or source address failed
 * - `storage`: our own disk could not take the body
 * - `unprocessed`: the server is known not to have acted on the request
 * - `stale`: a kept-alive connection closed as the request was given to it
 * - `transient`: the exchange broke off, and might not next time
 * - `permanent`: it would fail the same way again
 */
export type Fault =
  | 'undialled'
  | 'unreachable'
  | 'resolver'
  | 'way-out'
  | 'storage'
  | 'unprocessed'
  | 'stale'
  | 'transient'
  | 'permanent';

export interface Failure extends JobError {
  fault: Fault;
  /** It was unprocessed because its connection was retired, having served others. */
  wasCrowdedOut?: boolean;
  /** The request is known not to have reached the origin. */
  neverArrived?: boolean | undefined;
  /** The way out could not even be reached, so any other request would have failed there too. */
  isWayDown?: boolean;
  /** The way out hung up once it knew the host, as some do for a host that they block or cannot reach. */
  mayBeTheHost?: boolean;
  /** How much of a download the next request can carry on from. */
  keptBytes?: number;
  /** Where the certificate that is missing from the host's chain is said to be. */
  issuerUrl?: string;
}

/** A failure may come with the status and headers that arrived before it. */
export type ExchangeResult =
  { response: OriginResponse; failure?: undefined } | { response?: OriginResponse; failure: Failure };

/** Never called from within `send`, nor after `abort`. */
export interface ExchangeListener {
  /** The request is being written. From here on the origin may act on it. */
  onSent(): void;
  /** The origin has begun to answer, or more of a download has come. `keptBytes` is as in a failure. */
  onProgress(bytes: number, keptBytes?: number): void;
  /** The exchange has stopped, or started again, for want of memory or sockets. That time is not the origin's. */
  onStalled(stalled: boolean): void;
  onResult(result: ExchangeResult): void;
}

export interface ExchangeHandle {
  /** Closes the socket, or resets the stream. Returns whether the request may have been sent. */
  abort(): boolean;
}

export interface Transport {
  /** Resolves once a request would leave at once, or it is clear that none will. */
  readonly ready?: Promise<void>;
  send(request: ExchangeRequest, wayOut: WayOut, listener: ExchangeListener): ExchangeHandle;
  /** Large bodies wait while finished ones have nowhere to go. */
  holdLargeBodies(held: boolean): void;
  /** For requests from now on. They get new connections, so that new TLS settings take hold. */
  setHosts(hosts: Record<string, HostSettings>): void;
  openSockets(): number;
  close(): Promise<void>;
}

export interface EgressSettings {
  allowPrivate: boolean;
  allow: string[];
  deny: string[];
  /** Empty for the system's own. */
  dnsServers: string[];
  maxIdleSockets: number;
  http2: boolean;
}

/** Certificates and keys are PEM text. */
export interface TlsSettings {
  cert?: string;
  key?: string;
  passphrase?: string;
  ca?: string;
  legacy?: boolean;
  verify?: boolean;
}

export interface HostSettings {
  headers?: Record<string, string>;
  tls?: TlsSettings;
}

export interface TransportSettings {
  egress: EgressSettings;
  /** By pattern. */
  hosts: Record<string, HostSettings>;
  defaultProxy: DefaultProxy | undefined;
  /** Memory for large bodies that are being read. */
  bodyBytes: number;
  userAgent: string;
}

export function isRedirect({ status, headers }: OriginResponse): boolean {
  const moves = (status >= 301 && status <= 303) || status === 307 || status === 308;
  return moves && headers.location !== undefined;
}
