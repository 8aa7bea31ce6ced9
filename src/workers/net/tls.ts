import { constants, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { isIP, type Socket } from 'node:net';
import {
  connect,
  createSecureContext,
  type DetailedPeerCertificate,
  rootCertificates,
  type SecureContext,
  type TLSSocket,
} from 'node:tls';
import { RecentMap } from '../../base/index.js';
import { codeOf } from '../../job/index.js';
import { ExchangeError, tlsError } from '../exchange-error.js';
import type { TlsSettings } from '../transport.js';
import { bareName } from './bare-name.js';
import type { Dial } from './dial.js';

const MAX_SESSIONS = 1000;
/** One with fetched issuers holds its own copy of every root. */
const MAX_CONTEXTS = 32;
const MAX_CANDIDATES = 32;
const MISSING_ISSUER = /^UNABLE_TO_(?:VERIFY_LEAF|GET_ISSUER)/;
const LEGACY = {
  secureOptions: constants.SSL_OP_LEGACY_SERVER_CONNECT,
  minVersion: 'TLSv1',
  ciphers: 'DEFAULT:@SECLEVEL=0',
} as const;

export interface Handshake {
  url: URL;
  settings: TlsSettings | undefined;
  offersHttp2: boolean;
  /** Certificates that the server leaves out of its chain. They are links in it, and never its root. */
  issuers: readonly string[] | undefined;
  /** A session resumed through another way out would tell the origin that the two are one client. */
  wayOut: string;
}

export class TlsClient {
  /** A resumed session checks no certificate and shows none, so it holds only for the settings that made it. */
  readonly #sessions = new RecentMap<string, { session: Buffer; context: SecureContext }>(MAX_SESSIONS);
  readonly #contexts = new RecentMap<string, SecureContext>(MAX_CONTEXTS);
  #plainContext: SecureContext | undefined;

  /** Rejects with an ExchangeError. */
  async secure(
    socket: Socket,
    { url, settings, offersHttp2, issuers, wayOut }: Handshake,
    dial: Dial,
  ): Promise<TLSSocket> {
    dial.throwIfAborted();
    const name = bareName(url.hostname);
    const sessionKey = `${url.host} ${wayOut}`;
    const context = this.#contextFor(settings, issuers);
    const last = this.#sessions.get(sessionKey);
    const secured = dial.adopt(
      connect({
        socket,
        host: name,
        servername: isIP(name) ? undefined : name,
        secureContext: context,
        session: last?.context === context ? last.session : undefined,
        ALPNProtocols: offersHttp2 ? ['h2', 'http/1.1'] : ['http/1.1'],
        // Judged below, before anything is sent, where the certificate can still be read.
        rejectUnauthorized: false,
      }),
    );
    // To check the name, Node describes the whole chain, though it only reads the leaf. That is a tenth of a handshake.
    const describe = secured.getPeerCertificate.bind(secured);
    secured.getPeerCertificate = (() => describe(false)) as typeof describe;
    secured.on(
      'session',
      (session) => secured.authorized && this.#sessions.set(sessionKey, { session, context }),
    );
    try {
      await once(secured, 'secureConnect');
    } catch (error) {
      this.#sessions.delete(sessionKey);
      throw handshakeError(error, url);
    }
    if (secured.authorized || settings?.verify === false) return secured;
    const error = untrusted(String(secured.authorizationError), describe(true), name);
    this.#sessions.delete(sessionKey);
    secured.destroy();
    throw error;
  }

  #contextFor(settings: TlsSettings | undefined, issuers: readonly string[] | undefined): SecureContext {
    if (!settings && !issuers) {
      this.#plainContext ??= createSecureContext();
      return this.#plainContext;
    }
    const key = JSON.stringify([settings, issuers]);
    const context = this.#contexts.get(key) ?? contextOf(settings ?? {}, issuers);
    this.#contexts.set(key, context);
    return context;
  }
}

/** Throws if a key or certificate cannot be used. */
export function contextOf(
  { cert, key, passphrase, ca, legacy }: TlsSettings,
  issuers?: readonly string[],
): SecureContext {
  const trusted = issuers ? [...(ca ? [ca] : usualRoots()), ...issuers] : ca;
  return createSecureContext({ cert, key, passphrase, ca: trusted, ...(legacy && LEGACY) });
}

function usualRoots(): string[] {
  const extra = process.env.NODE_EXTRA_CA_CERTS;
  return extra && existsSync(extra)
    ? [...rootCertificates, readFileSync(extra, 'utf8')]
    : [...rootCertificates];
}

/** Only a request for a certificate tells a client which signatures the server takes. */
export function wasAskedForCertificate(socket: TLSSocket): boolean {
  return socket.getSharedSigalgs().length > 0;
}

/**
 * The certificates in a download: PEM, DER or a PKCS #7 bundle. One that signs itself is left out,
 * since among the trusted ones it would be taken for a root.
 */
export function issuersIn(bytes: Buffer): string[] {
  const starts = bytes.includes('-----BEGIN CERTIFICATE')
    ? [0]
    : [...bytes.keys()].filter(
        (at) => bytes[at] === 0x30 && bytes[at + 1] === 0x82 && bytes[at + 4] === 0x30,
      );
  return starts.slice(0, MAX_CANDIDATES).flatMap((at) => issuerIn(bytes.subarray(at)) ?? []);
}

/** None for what OpenSSL cannot read, be that the certificate or only its key. */
function issuerIn(bytes: Buffer): string | undefined {
  const squashed = (name = ''): string => name.toLowerCase().replace(/\s/g, '');
  try {
    const found = new X509Certificate(bytes);
    const isRoot =
      squashed(found.subject) === squashed(found.issuer) ||
      found.checkIssued(found) ||
      found.verify(found.publicKey);
    return found.ca && !isRoot ? new X509Certificate(found.raw).toString() : undefined;
  } catch (error) {
    if (codeOf(error).startsWith('ERR_OSSL')) return undefined;
    throw error;
  }
}

function untrusted(code: string, leaf: DetailedPeerCertificate, name: string): ExchangeError {
  const trust = 'To trust a private authority, set hosts.*.tls.ca for this host, or NODE_EXTRA_CA_CERTS.';
  const causes: [RegExp, string][] = [
    [/ALTNAME/, `it is not for ${name}. Its altnames are: ${leaf.subjectaltname?.slice(0, 200) ?? 'none'}.`],
    [/EXPIRED/, `it, or one of its issuers, has expired. Its own end is ${leaf.valid_to}.`],
    [/NOT_YET/, `it is not valid before ${leaf.valid_from}. Check this machine's clock.`],
    [/SELF_SIGNED/, `it is self-signed, or its root is. ${trust}`],
    [MISSING_ISSUER, `its issuer is unknown, or was left out of the chain. ${trust}`],
    [
      /WEAK|TOO_SMALL/,
      'its key or signature is too weak. To allow that, set hosts.*.tls.legacy for this host.',
    ],
  ];
  const cause = causes.find(([pattern]) => pattern.test(code))?.[1] ?? 'it did not pass verification.';
  const error = new ExchangeError('tls', 'permanent', `The certificate is not trusted (${code}): ${cause}`);
  if (MISSING_ISSUER.test(code))
    error.failure.issuerUrl = topOf(leaf).infoAccess?.['CA Issuers - URI']?.find((url) =>
      url.startsWith('http://'),
    );
  return error;
}

function topOf(leaf: DetailedPeerCertificate): DetailedPeerCertificate {
  const chain = new Set([leaf]);
  for (const { issuerCertificate } of chain) if (issuerCertificate) chain.add(issuerCertificate);
  return [...chain].at(-1) as DetailedPeerCertificate;
}

function handshakeError(error: unknown, { host }: URL): ExchangeError {
  if (codeOf(error).startsWith('ERR_SSL') || codeOf(error) === 'EPROTO') return tlsError(error);
  return new ExchangeError('reset', 'unreachable', `${host} closed the connection during the TLS handshake.`);
}
