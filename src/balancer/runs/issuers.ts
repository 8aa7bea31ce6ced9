// Some servers leave an issuer out of their certificate chain, and browsers fetch it from where the
// certificate says.
import { DAY_MS, KiB } from '../../job/index.js';
import { issuersIn } from '../../workers/index.js';
import type { Errand } from './errands.js';

const ASK_AGAIN_MS = 30_000;

/** The certificates in PEM, or why there are none. */
export type Issuers = { issuers: readonly string[] } | { issuers?: undefined; problem: string };

export const ISSUERS: Errand<Issuers> = {
  options: { maxBodyBytes: 64 * KiB, timeoutMs: 10_000, deadlineMs: 30_000, retries: 1 },
  read({ error }, body) {
    const issuers = error ? [] : issuersIn(body);
    if (issuers.length > 0) return { finding: { issuers }, keepMs: DAY_MS };
    return {
      finding: { problem: error?.message ?? 'It is a root, or no certificate at all.' },
      keepMs: ASK_AGAIN_MS,
    };
  },
};
