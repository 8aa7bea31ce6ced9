// Name lookups through c-ares. getaddrinfo runs on libuv's four threads, where four names that
// hang would stop every other lookup, and all file and zlib work with them.

import type { RecordWithTtl } from 'node:dns';
import { Resolver } from 'node:dns/promises';
import { isIP } from 'node:net';
import { NEVER, RecentMap, within } from '../../base/index.js';
import { codeOf } from '../../job/index.js';
import { ExchangeError } from '../exchange-error.js';
import { bareName } from './bare-name.js';
import type { Addresses } from './happy-eyeballs.js';
import { SpareFiles } from './spare-files.js';
import { type SystemNames, searchOrder, watchSystemNames } from './system-names.js';

const MAX_CACHED_NAMES = 10_000;
const MIN_TTL_MS = 5_000;
const MAX_TTL_MS = 300_000;
/** How long the first IP version's answer waits for the other's before dialling starts. */
const RESOLUTION_DELAY_MS = 50;
/** After quick answers c-ares cuts its timeout to 250 ms, and doubles it for each try. So it has many, under our own limit. */
const TRIES = { timeout: 2500, tries: 7 };
/** For a want of sockets that passed unseen. A server that really refuses says so again at once. */
const REPEATS = 2;
const QUERY_MS = 8000;
const CHECK_MS = { afterSilence: 1000, again: 1000, believed: 5000 };
const NO_SUCH_NAME = new Set(['ENOTFOUND', 'ENODATA', 'EBADNAME']);
/** One server said no, which another server or search domain may not. */
const REFUSALS = new Set(['ESERVFAIL', 'EREFUSED', 'ENOTIMP']);

/** One IP version's records, or the code of the error that came in their place. */
type Answer = RecordWithTtl[] | string;

interface CacheEntry {
  addresses: Promise<Addresses>;
  expiresAt: number;
}

export class NameResolver {
  readonly #servers: readonly string[];
  readonly #readSystem: () => SystemNames;
  readonly #cache = new RecentMap<string, CacheEntry>(MAX_CACHED_NAMES);
  readonly #files = new SpareFiles();
  /** The last that was found, or the root. If it cannot be looked up, the fault is the resolver's. */
  #goodName = '.';
  #check: Promise<void> | undefined;
  #failedForAllAt = Number.NEGATIVE_INFINITY;
  #system: SystemNames | undefined;
  /** One for each server, which it asks first. */
  #resolvers: Resolver[] = [];
  readonly #retired: Resolver[] = [];

  constructor(servers: readonly string[], readSystem = watchSystemNames()) {
    this.#servers = servers;
    this.#readSystem = readSystem;
  }

  /** The addresses that are known without asking anyone. */
  known(hostname: string): string[] | undefined {
    const name = bareName(hostname);
    if (isIP(name)) return [name];
    const isLocalhost = name === 'localhost' || name.endsWith('.localhost');
    return isLocalhost ? ['127.0.0.1', '::1'] : this.#current().hosts.get(name);
  }

  /** Rejects with an ExchangeError. Callers that ask for one name share one lookup. */
  async resolve(hostname: string): Promise<Addresses> {
    const known = this.known(hostname);
    if (known) return { known };
    const cached = this.#cache.get(hostname);
    if (cached && cached.expiresAt > performance.now()) return cached.addresses;
    const keepFor = (ms: number): void => {
      entry.expiresAt = performance.now() + ms;
    };
    const addresses = this.#search(hostname, keepFor).catch((error: unknown) => {
      keepFor(error instanceof ExchangeError && error.failure.fault === 'undialled' ? MIN_TTL_MS : 0);
      throw error;
    });
    const entry: CacheEntry = { expiresAt: NEVER, addresses };
    this.#cache.set(hostname, entry);
    return entry.addresses;
  }

  close(): void {
    for (const resolver of [...this.#resolvers, ...this.#retired]) resolver.cancel();
  }

  #current(): SystemNames {
    const system = this.#readSystem();
    if (system === this.#system) return system;
    const servers = this.#servers.length > 0 ? this.#servers : system.servers;
    this.#system = system;
    this.#cache.clear();
    this.#retired.splice(0, this.#retired.length, ...this.#resolvers);
    this.#resolvers = Array.from({ length: Math.max(1, servers.length) }, (_, first) => {
      const resolver = new Resolver(TRIES);
      if (servers.length > 0) resolver.setServers([...servers.slice(first), ...servers.slice(0, first)]);
      return resolver;
    });
    return system;
  }

  async #search(hostname: string, keepFor: (ms: number) => void, repeats = REPEATS): Promise<Addresses> {
    const startedAt = performance.now();
    let trouble: string | undefined;
    for (const name of searchOrder(hostname, this.#current())) {
      this.#files.check();
      const answers = [this.#query(name, 'resolve4'), this.#query(name, 'resolve6')];
      const both = Promise.all(answers);
      const racing = Promise.race(
        answers.map(async (answer) => (typeof (await answer) === 'string' ? both : [await answer])),
      );
      // The check starts early, so that its verdict is in by the time that this query gives up.
      if (!(await within(CHECK_MS.afterSilence, racing))) void this.#isFailingForAll();
      const first = await racing;
      if (first.some((answer) => typeof answer !== 'string')) {
        this.#goodName = name;
        return gather(first, both, keepFor);
      }
      const failure = first.find((code) => !NO_SUCH_NAME.has(code as string)) as string | undefined;
      // c-ares reports our own want of sockets as a server that refuses.
      if (failure === 'ECONNREFUSED') {
        this.#files.checkSince(startedAt);
        if (repeats > 0) return this.#search(hostname, keepFor, repeats - 1);
      }
      trouble ??= failure;
      // With no answer at all, a later domain's host could be taken for this one's.
      if (failure && !REFUSALS.has(failure)) break;
    }
    if (!trouble)
      throw new ExchangeError('dns', 'undialled', `${hostname} has no address in DNS. Check its spelling.`);
    throw new ExchangeError(
      'dns',
      (await this.#isFailingForAll()) ? 'resolver' : 'unreachable',
      `The DNS lookup of ${hostname} failed: ${explain(trouble)}.`,
    );
  }

  /** One that limits our rate fails only now and then, so a failed check is believed for a while. */
  async #isFailingForAll(): Promise<boolean> {
    const sinceMs = (): number => performance.now() - this.#failedForAllAt;
    if (sinceMs() > CHECK_MS.again) {
      this.#check ??= this.#query(this.#goodName, 'resolve4').then((answer) => {
        if (typeof answer === 'string' && !NO_SUCH_NAME.has(answer)) this.#failedForAllAt = performance.now();
        this.#check = undefined;
      });
      await this.#check;
    }
    return sinceMs() < CHECK_MS.believed;
  }

  async #query(name: string, method: 'resolve4' | 'resolve6'): Promise<Answer> {
    let answer: Answer = 'ETIMEOUT';
    for (const resolver of this.#resolvers) {
      const query = resolver[method](name, { ttl: true }).then(
        (records) => (records.length > 0 ? records : 'ENODATA'),
        codeOf,
      );
      answer = (await within(QUERY_MS, query)) ? await query : 'ETIMEOUT';
      if (typeof answer !== 'string' || !REFUSALS.has(answer)) break;
    }
    return answer;
  }
}

/** One IP version has answered. The other may do so while the first is being dialled. */
async function gather(
  first: Answer[],
  both: Promise<Answer[]>,
  keepFor: (ms: number) => void,
): Promise<Addresses> {
  const recordsOf = (answers: Answer[]): RecordWithTtl[] =>
    answers.filter((answer) => typeof answer !== 'string').flat();
  const known = recordsOf(first).map(({ address }) => address);
  const all = both.then((answers) => {
    const isWhole = answers.every((answer) => typeof answer !== 'string' || NO_SUCH_NAME.has(answer));
    const ttlMs = Math.min(MAX_TTL_MS, ...recordsOf(answers).map(({ ttl }) => ttl * 1000));
    keepFor(isWhole ? Math.max(MIN_TTL_MS, ttlMs) : 0);
    return recordsOf(answers).map(({ address }) => address);
  });
  if (await within(RESOLUTION_DELAY_MS, all)) return { known: await all };
  return { known, later: all.then((addresses) => addresses.filter((address) => !known.includes(address))) };
}

function explain(code: string): string {
  if (code === 'ETIMEOUT') return 'the name server did not answer (ETIMEOUT)';
  if (code === 'ECONNREFUSED') return 'the name server cannot be reached (ECONNREFUSED)';
  return REFUSALS.has(code) ? `the name server answered ${code.slice(1)}` : code;
}
