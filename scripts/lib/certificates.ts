import { createPrivateKey, KeyObject, webcrypto } from 'node:crypto';
import * as x509 from '@peculiar/x509';
import { generate } from 'selfsigned';

export interface KeyPair {
  key: string;
  cert: string;
}

const DAY_MS = 86_400_000;
const KEY = { keyType: 'ec', algorithm: 'sha256' } as const;

/** A root, or an intermediate under `ca`. */
export async function createAuthority(ca?: KeyPair, name = 'Fetchyard test authority'): Promise<KeyPair> {
  const made = await generate([{ name: 'commonName', value: name }], {
    ...KEY,
    ca,
    notBeforeDate: new Date(Date.now() - 10 * DAY_MS),
    extensions: [{ name: 'basicConstraints', cA: true, critical: true }],
  });
  return { key: made.private, cert: made.cert };
}

/** For `name` and 127.0.0.1. Self-signed without an authority, and expired if `days` is negative. */
export async function createCertificate(
  ca: KeyPair | undefined,
  name = 'localhost',
  days = 1,
): Promise<KeyPair> {
  const altNames = [
    { type: 2 as const, value: name },
    { type: 7 as const, ip: '127.0.0.1' },
  ];
  const made = await generate([{ name: 'commonName', value: name }], {
    ...KEY,
    ca,
    notBeforeDate: new Date(Date.now() - 5 * DAY_MS),
    notAfterDate: new Date(Date.now() + days * DAY_MS),
    extensions: [{ name: 'subjectAltName', altNames }],
  });
  return { key: made.private, cert: made.cert };
}

/** For 127.0.0.1, naming the URL at which its issuer can be had. */
export async function createChained(ca: KeyPair, issuerUrl: string): Promise<KeyPair> {
  const algorithm = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
  const keys = await webcrypto.subtle.generateKey(algorithm, true, ['sign', 'verify']);
  const caKey = createPrivateKey(ca.key).export({ type: 'pkcs8', format: 'der' });
  const made = await x509.X509CertificateGenerator.create({
    subject: 'CN=localhost',
    issuer: new x509.X509Certificate(ca.cert).subject,
    notBefore: new Date(Date.now() - DAY_MS),
    publicKey: keys.publicKey,
    signingKey: await webcrypto.subtle.importKey('pkcs8', caKey, algorithm, false, ['sign']),
    signingAlgorithm: algorithm,
    extensions: [
      new x509.SubjectAlternativeNameExtension([{ type: 'ip', value: '127.0.0.1' }]),
      new x509.AuthorityInfoAccessExtension({ caIssuers: [issuerUrl] }),
    ],
  });
  return {
    key: String(KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' })),
    cert: made.toString('pem'),
  };
}
