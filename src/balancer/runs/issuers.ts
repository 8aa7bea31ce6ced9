// Some servers leave an issuer out of their certificate chain, and browsers fetch it from where the
// certificate says. Here that fetch is a job like any other, so the limits and the guard hold for it.
import { type Clock, NEVER, RecentMap } from '../../base/index.js';
import { DAY_MS, type Job, KiB, type Outcome, parseAddress, settingsOf } from '../../job/index.js';
import { issuersIn } from '../../workers/index.js';
import type { ReplyChannel } from './reply-channel.js';

const MAX_CACHED_URLS = 500;
const KEEP_MS = { found: DAY_MS, missing: 30_000 };
const OPTIONS = {
  response: 'base64',
  maxBodyBytes: 64 * KiB,
  timeoutMs: 10_000,
  deadlineMs: 30_000,
  retries: 1,
} as const;

/** The certificates in PEM, or why there are none. */
export type Fetched = { issuers: readonly string[] } | { issuers?: undefined; problem: string };

export class Issuers {
  readonly #submit: (job: Job) => ReplyChannel;
  readonly #clock: Clock;
  readonly #cache = new RecentMap<string, { fetched: Promise<Fetched>; expiresAt: number }>(MAX_CACHED_URLS);

  constructor(submit: (job: Job) => ReplyChannel, clock: Clock) {
    this.#submit = submit;
    this.#clock = clock;
  }

  /** @param pool That of the job which needs them, so that the fetch leaves the same way. */
  fetch(url: string, pool: string): Promise<Fetched> {
    const key = `${pool} ${url}`;
    const cached = this.#cache.get(key);
    if (cached && cached.expiresAt > this.#clock.now()) return cached.fetched;
    const reply = this.#submit({ target: parseAddress(url), settings: settingsOf({ ...OPTIONS, pool }) });
    const entry = {
      expiresAt: NEVER,
      fetched: new Promise<Outcome>((resolve) => reply.receive(resolve)).then(read),
    };
    this.#cache.set(key, entry);
    return entry.fetched.then((fetched) => {
      entry.expiresAt = this.#clock.now() + KEEP_MS[fetched.issuers ? 'found' : 'missing'];
      return fetched;
    });
  }
}

function read({ error, response }: Outcome): Fetched {
  if (error) return { problem: error.message };
  const issuers = issuersIn(Buffer.from(Buffer.from(response?.body?.json ?? []).toString(), 'base64'));
  return issuers.length > 0 ? { issuers } : { problem: 'It is a root, or no certificate at all.' };
}
