import { generate } from 'selfsigned';

export interface KeyPair {
  key: string;
  cert: string;
}

const DAY_MS = 86_400_000;
const KEY = { keyType: 'ec', algorithm: 'sha256' } as const;

export async function createAuthority(): Promise<KeyPair> {
  const made = await generate([{ name: 'commonName', value: 'Fetchyard test authority' }], {
    ...KEY,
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
