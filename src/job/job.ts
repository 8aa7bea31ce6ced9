// A job in its two inner forms: the compact spec that is stored, and the job that runs.
import { type Address, parseAddress } from './address.js';
import { invalidInput } from './errors.js';
import { bodyText } from './exact-json.js';
import { credentialOf, lowerCased, mergeHeaders, spellingsOf } from './headers.js';
import { MAX_BODY_BYTES, MAX_DELAY_MS, MiB } from './sizes.js';
import type { JobInput, JobOptions, ResponseMode } from './types.js';

/** What a job has behind it, when it waits for a retry in the store. Times count from its acceptance. */
export interface Progress {
  attempts: number;
  retriesSpent: number;
  freeWaits: number;
  startedMs: number | undefined;
  retryMs: number;
  lastFailure: string | undefined;
}

export interface DetailedSpec {
  /** A list is a race. */
  target: Address | Address[];
  ref?: string;
  options?: JobOptions;
  /**
   * Set on chained jobs, whose options are complete: the batch's defaults do not apply to them.
   * Null if the parent is in another batch.
   */
  parent?: number | null;
  /** Digests of the pages before this one, which is how a cycle is noticed. */
  trail?: string;
  progress?: Progress;
}

/** Most jobs are a URL and nothing more, and are stored as just that. */
export type JobSpec = string | DetailedSpec;

/** Options with every default filled in. Jobs without options of their own share one of these. */
export interface Settings {
  readonly options: JobOptions;
  readonly method: string;
  /** By their names in lower case; `spellings` has the names as they were written. */
  readonly headers: Readonly<Record<string, string>>;
  readonly spellings: Readonly<Record<string, string>> | undefined;
  readonly body: string | undefined;
  readonly timeoutMs: number;
  readonly deadlineMs: number | undefined;
  readonly retries: number;
  /** `runAt`, in milliseconds since 1970. */
  readonly runAt: number | undefined;
  readonly delayMs: number;
  /** A digest of the headers that tell a host who asks. */
  readonly credential: string;
  readonly idempotent: boolean;
  readonly hedgeAfterMs: number | 'auto' | undefined;
  readonly maxRedirects: number;
  readonly response: ResponseMode;
  readonly maxBodyBytes: number;
  /** Whether reading just stops at `maxBodyBytes`, which is otherwise a failure. */
  readonly truncates: boolean;
  readonly pool: string;
  /** Those of `options.limits`, in order. */
  readonly limitNames: readonly string[];
  /** Whether the response can add jobs to the batch. */
  readonly chains: boolean;
  /** Whether the body is needed even if the result is not to keep it. */
  readonly readsBody: boolean;
  /** A receiver that fails must not keep jobs from its host, so a delivery leaves it some slots, and cannot take it down. */
  readonly isDelivery: boolean;
}

export interface Job {
  readonly target: Address | Address[];
  readonly ref?: string;
  readonly parent?: number;
  readonly trail?: string;
  readonly progress?: Progress;
  readonly settings: Settings;
}

const IDEMPOTENT_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE', 'PUT', 'DELETE', 'QUERY']);

export function specOfUrl(url: string, ref?: string): JobSpec {
  const target = parseAddress(url);
  return typeof target === 'string' && ref === undefined ? target : { target, ref };
}

export function specOf({ url = '', urls, ref, ...options }: JobInput): JobSpec {
  const hasOptions = Object.keys(options).length > 0;
  if (!urls && !hasOptions) return specOfUrl(url, ref);
  return {
    target: urls?.map(parseAddress) ?? parseAddress(url),
    ref,
    options: hasOptions ? options : undefined,
  };
}

/** `own` wins. Headers and limits merge name by name, and a start time replaces one of either kind. */
export function mergeOptions(base: JobOptions, own: JobOptions): JobOptions {
  const merged = { ...base, ...own };
  if (merged.headers) merged.headers = mergeHeaders(base.headers, own.headers);
  if (own.runAt !== undefined && own.delayMs === undefined) delete merged.delayMs;
  if (own.delayMs !== undefined && own.runAt === undefined) delete merged.runAt;
  if (base.limits && own.limits) merged.limits = { ...base.limits, ...own.limits };
  return merged;
}

export function settingsOf(options: JobOptions): Settings {
  // The method and the body of a job that expands are meant for its pages.
  const method = (options.expand ? undefined : options.method?.toUpperCase()) ?? 'GET';
  const body = options.expand ? undefined : options.body;
  const headers = options.headers ? lowerCased(options.headers) : {};
  const sendsJson = body !== undefined && typeof body !== 'string';
  const chains =
    options.next !== undefined || options.expand !== undefined || (options.children?.length ?? 0) > 0;
  const needsAll = chains || options.sha256 !== undefined;
  return {
    options,
    method,
    headers: sendsJson ? { 'content-type': 'application/json', ...headers } : headers,
    credential: credentialOf(headers),
    spellings: options.headers && spellingsOf(options.headers),
    body: sendsJson ? bodyText(body) : body,
    timeoutMs: options.timeoutMs ?? 30_000,
    deadlineMs: options.deadlineMs,
    retries: options.retries ?? 2,
    runAt: options.runAt === undefined ? undefined : Date.parse(options.runAt.toUpperCase()),
    delayMs: options.delayMs ?? 0,
    idempotent: options.idempotent ?? IDEMPOTENT_METHODS.has(method),
    hedgeAfterMs: options.hedgeAfterMs,
    maxRedirects: options.maxRedirects ?? 10,
    response: options.response ?? 'auto',
    maxBodyBytes:
      options.maxBodyBytes ??
      (options.response === 'file' ? Number.POSITIVE_INFINITY : (options.expand ? 50 : 10) * MiB),
    truncates: options.response === 'none' && !needsAll && options.maxBodyBytes === undefined,
    pool: options.pool ?? 'default',
    limitNames: Object.keys(options.limits ?? {}).sort(),
    chains,
    readsBody: needsAll || options.extract !== undefined,
    isDelivery: false,
  };
}

export function jobOf(spec: JobSpec, defaults: Settings): Job {
  if (typeof spec === 'string') return { target: spec, settings: defaults };
  const { target, ref, options, parent, trail, progress } = spec;
  if (parent !== undefined)
    return { target, ref, parent: parent ?? undefined, trail, progress, settings: settingsOf(options ?? {}) };
  return {
    target,
    ref,
    progress,
    settings: options ? settingsOf(mergeOptions(defaults.options, options)) : defaults,
  };
}

/** The options that mean nothing to a job whose caller waits for it. */
export const BATCH_ONLY = ['next', 'children', 'expand', 'runAt', 'delayMs'] as const;

export function detailed(spec: JobSpec): DetailedSpec {
  return typeof spec === 'string' ? { target: spec } : spec;
}

export function firstAddress({ target }: Job): Address {
  return Array.isArray(target) ? (target[0] as Address) : target;
}

/** What a server has for jobs to name. */
export interface Offerings {
  readonly poolNames: ReadonlySet<string>;
  readonly keepsFiles: boolean;
  hasLimit(name: string): boolean;
  /** The time of day, in milliseconds since 1970. */
  wallTime(): number;
}

/** Refuses what a schema cannot see, because it depends on the defaults or on this server's pools. */
export function checkRunnable({ target, settings }: Job, offerings: Offerings, line?: number): void {
  checkOptions(settings, Array.isArray(target) ? target.length : 1, offerings, line);
}

function checkOptions(settings: Settings, candidates: number, offerings: Offerings, line?: number): void {
  const pools = offerings.poolNames;
  const unknown = settings.limitNames.find((name) => !offerings.hasLimit(name));
  if (unknown !== undefined) {
    const way = 'Add it under limits.named, or PUT it to /v1/limits/named/NAME.';
    throw invalidInput(`There is no named limit ${JSON.stringify(unknown)}. ${way}`, line);
  }
  if (settings.runAt !== undefined && settings.options.delayMs !== undefined)
    throw invalidInput('runAt and delayMs both say when to start. Give one of them.', line);
  if (settings.runAt !== undefined && settings.runAt > offerings.wallTime() + MAX_DELAY_MS)
    throw invalidInput(`runAt must be within a year from now, not "${settings.options.runAt}".`, line);
  if (settings.response !== 'file' && settings.maxBodyBytes > MAX_BODY_BYTES)
    throw invalidInput(
      `maxBodyBytes must be at most ${MAX_BODY_BYTES}, not ${settings.maxBodyBytes}. For more, use "response": "file".`,
      line,
    );
  if (settings.response === 'file' && !offerings.keepsFiles)
    throw invalidInput(
      'A cluster needs a place for files that every node can reach. Set store.files to a bucket or a shared folder.',
      line,
    );
  if (!pools.has(settings.pool)) {
    const known = [...pools].join(', ');
    throw invalidInput(`pool must be one of ${known}, not ${JSON.stringify(settings.pool)}.`, line);
  }
  if (candidates > 1 && !settings.idempotent) {
    const way = 'Give it one url, or set "idempotent": true if sending it twice does no harm.';
    throw invalidInput(`A ${settings.method} job that is not idempotent cannot race. ${way}`, line);
  }
  for (const rule of settings.options.children ?? []) {
    checkOptions(
      settingsOf({ pool: settings.pool, response: settings.response, ...rule }),
      rule.urls?.length ?? 1,
      offerings,
      line,
    );
  }
}
