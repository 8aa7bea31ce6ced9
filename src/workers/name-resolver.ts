// Name lookups through c-ares. getaddrinfo runs on libuv's four threads, where four names that
// hang would stop every other lookup, and all file and zlib work with them.
import type { RecordWithTtl } from 'node:dns';
import { Resolver } from 'node:dns/promises';
import { isIP } from 'node:net';
import { codeOf } from '../job/index.js';
import { ExchangeError } from './exchange-error.js';
import { readSystemNames, type SystemNames } from './system-names.js';

const MAX_CACHED_NAMES = 10_000;
const MIN_TTL_MS = 5_000;
const MAX_TTL_MS = 300_000;
/** How long one address family's answer waits for the other's, which some servers never give. */
const SECOND_FAMILY_WAIT_MS = 100;
const NO_SUCH_NAME = new Set(['ENOTFOUND', 'ENODATA', 'EBADNAME']);

interface CacheEntry {
  addresses: Promise<string[]>;
  expiresAt: number;
}

export class NameResolver {
  readonly #dns = new Resolver({ timeout: 2500, tries: 2 });
  readonly #cache = new Map<string, CacheEntry>();
  readonly #system: SystemNames;

  constructor(servers: readonly string[], system: SystemNames = readSystemNames()) {
    if (servers.length > 0) this.#dns.setServers(servers);
    this.#system = system;
  }

  /** The addresses that are known without asking anyone. */
  known(hostname: string): string[] | undefined {
    const name = hostname.replace(/^\[|[\].]$/g, '');
    if (isIP(name)) return [name];
    const isLocalhost = name === 'localhost' || name.endsWith('.localhost');
    return isLocalhost ? ['127.0.0.1', '::1'] : this.#system.hosts.get(name);
  }

  /** Rejects with an ExchangeError. Callers that ask for one name share one lookup. */
  async resolve(hostname: string): Promise<string[]> {
    const known = this.known(hostname);
    if (known) return known;
    const cached = this.#cache.get(hostname);
    if (cached && cached.expiresAt > performance.now()) return cached.addresses;

    const entry: CacheEntry = {
      expiresAt: Number.POSITIVE_INFINITY,
      addresses: this.#search(hostname).then(
        (records) => {
          const ttlMs = Math.min(MAX_TTL_MS, ...records.map(({ ttl }) => ttl * 1000));
          entry.expiresAt = performance.now() + Math.max(MIN_TTL_MS, ttlMs);
          return records.map(({ address }) => address);
        },
        (error: unknown) => {
          const missing = NO_SUCH_NAME.has(codeOf(error));
          entry.expiresAt = missing ? performance.now() + MIN_TTL_MS : 0;
          throw missing
            ? new ExchangeError('dns', 'undialled', `${hostname} has no address in DNS. Check its spelling.`)
            : new ExchangeError(
                'dns',
                'unreachable',
                `The DNS lookup of ${hostname} failed (${codeOf(error)}).`,
              );
        },
      ),
    };
    this.#cache.delete(hostname);
    this.#cache.set(hostname, entry);
    if (this.#cache.size > MAX_CACHED_NAMES) this.#cache.delete(this.#cache.keys().next().value as string);
    return entry.addresses;
  }

  close(): void {
    this.#dns.cancel();
  }

  async #search(hostname: string): Promise<RecordWithTtl[]> {
    const expansions = hostname.endsWith('.')
      ? []
      : this.#system.searchDomains.map((domain) => `${hostname}.${domain}`);
    const names = hostname.includes('.') ? [hostname, ...expansions] : [...expansions, hostname];
    for (const name of names.slice(0, -1)) {
      try {
        return await this.#query(name);
      } catch (error) {
        if (!NO_SUCH_NAME.has(codeOf(error))) throw error;
      }
    }
    return this.#query(names.at(-1) as string);
  }

  async #query(name: string): Promise<RecordWithTtl[]> {
    const found: RecordWithTtl[][] = [[], []];
    const queries = [this.#dns.resolve4(name, { ttl: true }), this.#dns.resolve6(name, { ttl: true })].map(
      async (query, family) => {
        found[family] = await query;
        if (found[family].length === 0) throw Object.assign(new Error('no records'), { code: 'ENODATA' });
      },
    );
    await Promise.any(queries).catch(({ errors }: AggregateError) => {
      throw errors.find((error) => !NO_SUCH_NAME.has(codeOf(error))) ?? errors[0];
    });
    await new Promise<void>((resolve) => {
      const timer = setTimeout(resolve, SECOND_FAMILY_WAIT_MS);
      void Promise.allSettled(queries).then(() => resolve(clearTimeout(timer)));
    });
    return found.flat();
  }
}
