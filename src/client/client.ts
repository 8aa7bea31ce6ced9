import { Stream } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
import type {
  BatchLabels,
  BatchReceivers,
  BatchState,
  BatchStatus,
  HostSnapshot,
  JobInput,
  JobOptions,
  JobResult,
  ListedRule,
  RowOptions,
  RuleKind,
  RuleSettings,
} from '../job/index.js';
import { Connection, FetchyardError, linesOf } from './connection.js';

const SOUND_STREAM_MS = 1000;
const FIRST_RECONNECT_MS = 100;
const MAX_RECONNECT_MS = 2000;
const JSON_TYPE = { 'content-type': 'application/json' };

export interface ClientOptions {
  /** Default `http://127.0.0.1:8080`. */
  url?: string;
  apiKey?: string;
}

export interface CallOptions {
  signal?: AbortSignal;
}

export interface BatchesOptions extends CallOptions {
  state?: BatchState | BatchState[];
  name?: string;
  /** Default 50. */
  limit?: number;
  cursor?: string;
}

export interface SubmitOptions extends BatchLabels, BatchReceivers, RowOptions {
  /** Options for every job that does not set its own. */
  defaults?: JobOptions;
  /** Makes it safe to submit again after an error: a repeat returns the first batch. */
  idempotencyKey?: string;
  signal?: AbortSignal;
}

export interface ResultsOptions {
  /** The `seq` of the last result already read. Default 0. */
  after?: number;
  /** Default `completion`. */
  order?: 'completion' | 'input';
  only?: 'succeeded' | 'failed' | 'cancelled';
  /** Only these, and `seq`, such as `['url', 'headers.location']`. */
  fields?: string[];
  /** With `false`, stop at the results there are now. */
  follow?: boolean;
  /** Stop after this many. */
  limit?: number;
  /** Milliseconds for which to keep trying a server that has gone away. Default 60000. */
  reconnectForMs?: number;
  signal?: AbortSignal;
}

export class Fetchyard {
  readonly #connection: Connection;

  constructor(options: ClientOptions = {}) {
    // A string has no `url`, so its jobs would go to the default address.
    if (typeof options === 'string') throw new TypeError('Give the address as new Fetchyard({ url }).');
    const { url = 'http://127.0.0.1:8080', apiKey } = options;
    this.#connection = new Connection(url, apiKey);
  }

  /** Runs one job. Aborting cancels it. */
  async fetch(job: string | JobInput, { signal, ...unknown }: CallOptions = {}): Promise<JobResult> {
    warnOf(unknown, 'Give the options of a job beside its url.');
    checkBody(job);
    return this.#connection.json('/v1/fetch', { headers: JSON_TYPE, body: JSON.stringify(job), signal });
  }

  /** Resolves once the batch is stored. */
  submit(jobs: Iterable<string | JobInput>, options?: SubmitOptions): Promise<BatchStatus>;
  /** Records of any shape, which a template or a column turns into jobs. */
  submit(
    records: Iterable<object>,
    options: SubmitOptions & ({ column: string } | { template: object }),
  ): Promise<BatchStatus>;
  async submit(jobs: Iterable<string | object>, options: SubmitOptions = {}): Promise<BatchStatus> {
    const {
      defaults,
      callbackUrl,
      resultsUrl,
      name,
      priority,
      column,
      keepColumns,
      template,
      idempotencyKey,
      signal,
      ...unknown
    } = options;
    warnOf(unknown, 'The options for every job go under "defaults".');
    const headers = { ...JSON_TYPE, ...keyHeader(idempotencyKey) };
    // A string is iterable too, and would become a job for each character.
    const list = typeof jobs === 'string' ? [jobs] : [...jobs];
    for (const job of [...list, defaults, template]) checkBody(job);
    const body = JSON.stringify({
      jobs: list,
      defaults,
      callbackUrl,
      resultsUrl,
      name,
      priority,
      column,
      keepColumns,
      template,
    });
    return this.#connection.json('/v1/batches', { headers, body, signal });
  }

  /** Newest first. Give a page's `next` as `cursor` for the one after it. */
  batches({ signal, ...query }: BatchesOptions = {}): Promise<{ batches: BatchStatus[]; next?: string }> {
    return this.#connection.json('/v1/batches', { query, signal });
  }

  status(id: string, { signal }: CallOptions = {}): Promise<BatchStatus> {
    return this.#connection.json(pathOf(id), { signal });
  }

  /** Changes a batch's name or priority. */
  update(id: string, labels: BatchLabels, { signal }: CallOptions = {}): Promise<BatchStatus> {
    return this.#connection.json(pathOf(id), {
      method: 'PATCH',
      headers: JSON_TYPE,
      body: JSON.stringify(labels),
      signal,
    });
  }

  pause(id: string, { signal }: CallOptions = {}): Promise<BatchStatus> {
    return this.#connection.json(`${pathOf(id)}/pause`, { method: 'POST', signal });
  }

  resume(id: string, { signal }: CallOptions = {}): Promise<BatchStatus> {
    return this.#connection.json(`${pathOf(id)}/resume`, { method: 'POST', signal });
  }

  cancel(id: string, { signal }: CallOptions = {}): Promise<BatchStatus> {
    return this.#connection.json(`${pathOf(id)}/cancel`, { method: 'POST', signal });
  }

  /** Returns a new batch, of the jobs that failed unless `only` says otherwise. */
  retry(
    id: string,
    {
      only,
      idempotencyKey,
      signal,
    }: CallOptions & { only?: ('failed' | 'cancelled')[]; idempotencyKey?: string } = {},
  ): Promise<BatchStatus> {
    return this.#connection.json(`${pathOf(id)}/retry`, {
      method: 'POST',
      headers: keyHeader(idempotencyKey),
      query: { only },
      signal,
    });
  }

  async delete(id: string, { signal }: CallOptions = {}): Promise<void> {
    await this.#connection.call(pathOf(id), { method: 'DELETE', signal });
  }

  /** The busiest hosts and why they wait: of the server, or of one batch. */
  async hosts({
    batch,
    limit,
    signal,
  }: CallOptions & { batch?: string; limit?: number } = {}): Promise<HostSnapshot[]> {
    const path = batch === undefined ? '/v1/hosts' : `${pathOf(batch)}/hosts`;
    return (await this.#connection.json<{ hosts: HostSnapshot[] }>(path, { query: { limit }, signal })).hosts;
  }

  /** The rules in force. */
  limits({ signal }: CallOptions = {}): Promise<Record<RuleKind, ListedRule[]> & { global: ListedRule }> {
    return this.#connection.json('/v1/limits', { signal });
  }

  setLimit(
    kind: RuleKind,
    pattern: string,
    rule: RuleSettings,
    { signal }: CallOptions = {},
  ): Promise<ListedRule> {
    return this.#connection.json(`/v1/limits/${kind}/${encodeURIComponent(pattern)}`, {
      method: 'PUT',
      headers: JSON_TYPE,
      body: JSON.stringify(rule),
      signal,
    });
  }

  async removeLimit(kind: RuleKind, pattern: string, { signal }: CallOptions = {}): Promise<void> {
    await this.#connection.call(`/v1/limits/${kind}/${encodeURIComponent(pattern)}`, {
      method: 'DELETE',
      signal,
    });
  }

  result(id: string, index: number, { signal }: CallOptions = {}): Promise<JobResult> {
    return this.#connection.json(`${pathOf(id)}/results/${index}`, { signal });
  }

  /** A result's body or file, as a response to read or stream. */
  body(id: string, index: number, { signal }: CallOptions = {}): Promise<Response> {
    return this.#connection.call(`${pathOf(id)}/results/${index}/body`, { signal });
  }

  /** Each result once, until the batch ends, across broken connections and restarts. Leaving does not cancel the batch. */
  async *results(id: string, options: ResultsOptions = {}): AsyncIterable<JobResult> {
    const { order, only, follow, reconnectForMs = 60_000, signal } = options;
    const path = `${pathOf(id)}/results`;
    const fields = options.fields && ['seq', ...options.fields];
    let { after, limit } = options;
    let outage: { since: number; waitMs: number } | undefined;
    for (;;) {
      let connectedAt: number | undefined;
      try {
        const response = await this.#connection.call(path, {
          query: { after, order, only, follow, fields, limit },
          signal,
        });
        connectedAt = performance.now();
        for await (const line of linesOf(response)) {
          outage = undefined;
          signal?.throwIfAborted();
          const result: JobResult = JSON.parse(line);
          after = result.seq;
          yield result;
          if (limit !== undefined && --limit === 0) return;
        }
        return;
      } catch (error) {
        signal?.throwIfAborted();
        // A stream that breaks at once, every time, is as good as none.
        if (connectedAt !== undefined && performance.now() - connectedAt > SOUND_STREAM_MS)
          outage = undefined;
        outage ??= { since: performance.now(), waitMs: FIRST_RECONNECT_MS };
        const isFinal =
          error instanceof SyntaxError || (error instanceof FetchyardError && error.status < 500);
        if (isFinal || performance.now() - outage.since >= reconnectForMs) throw error;
        await delay(outage.waitMs, undefined, { signal });
        outage.waitMs = Math.min(MAX_RECONNECT_MS, outage.waitMs * 2);
      }
    }
  }
}

/** JSON would turn these into something else without a word. */
const NOT_JSON = [ArrayBuffer, Blob, FormData, ReadableStream, Stream, URLSearchParams];

function checkBody(job: string | object | undefined): void {
  const body: unknown = typeof job === 'object' ? (job as JobOptions | null)?.body : undefined;
  if (typeof body === 'object' && (ArrayBuffer.isView(body) || NOT_JSON.some((kind) => body instanceof kind)))
    throw new TypeError(
      'A body must be text, or a value to send as JSON. Make this one a string, and give its content-type in headers.',
    );
}

function keyHeader(key: string | undefined): Record<string, string> {
  return key === undefined ? {} : { 'idempotency-key': key };
}

function pathOf(id: string): string {
  return `/v1/batches/${encodeURIComponent(id)}`;
}

/** Not an error, since programs that pass more than is read have always worked. */
function warnOf(unknown: object, way: string): void {
  const names = Object.keys(unknown);
  if (names.length > 0) process.emitWarning(`Fetchyard ignores ${names.join(', ')} here. ${way}`);
}
