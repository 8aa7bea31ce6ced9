import { setTimeout as delay } from 'node:timers/promises';
import type {
  BatchLabels,
  BatchReceivers,
  BatchStatus,
  JobInput,
  JobOptions,
  JobResult,
  RowOptions,
} from '../job/index.js';
import { Connection, FetchyardError, linesOf } from './connection.js';

const FIRST_RECONNECT_MS = 100;
const MAX_RECONNECT_MS = 2000;
const JSON_TYPE = { 'content-type': 'application/json' };

export interface ClientOptions {
  /** Default `http://127.0.0.1:8080`. */
  url?: string;
  apiKey?: string;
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
  fetch(job: string | JobInput, { signal }: { signal?: AbortSignal } = {}): Promise<JobResult> {
    return this.#connection.json('/v1/fetch', { headers: JSON_TYPE, body: JSON.stringify(job), signal });
  }

  /** Resolves once the batch is stored. */
  submit(jobs: Iterable<string | JobInput>, options?: SubmitOptions): Promise<BatchStatus>;
  /** Records of any shape, which a template or a column turns into jobs. */
  submit(
    records: Iterable<object>,
    options: SubmitOptions & ({ column: string } | { template: object }),
  ): Promise<BatchStatus>;
  submit(jobs: Iterable<string | object>, options: SubmitOptions = {}): Promise<BatchStatus> {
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
    } = options;
    const headers =
      idempotencyKey === undefined ? JSON_TYPE : { ...JSON_TYPE, 'idempotency-key': idempotencyKey };
    // A string is iterable too, and would become a job for each character.
    const list = typeof jobs === 'string' ? [jobs] : [...jobs];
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

  status(id: string, { signal }: { signal?: AbortSignal } = {}): Promise<BatchStatus> {
    return this.#connection.json(`/v1/batches/${encodeURIComponent(id)}`, { signal });
  }

  /** Changes a batch's name or priority. */
  update(id: string, labels: BatchLabels, { signal }: { signal?: AbortSignal } = {}): Promise<BatchStatus> {
    const call = { method: 'PATCH', headers: JSON_TYPE, body: JSON.stringify(labels), signal };
    return this.#connection.json(`/v1/batches/${encodeURIComponent(id)}`, call);
  }

  cancel(id: string, { signal }: { signal?: AbortSignal } = {}): Promise<BatchStatus> {
    return this.#connection.json(`/v1/batches/${encodeURIComponent(id)}/cancel`, { method: 'POST', signal });
  }

  result(id: string, index: number, { signal }: { signal?: AbortSignal } = {}): Promise<JobResult> {
    return this.#connection.json(`/v1/batches/${encodeURIComponent(id)}/results/${index}`, { signal });
  }

  /** A result's body or file, as a response to read or stream. */
  body(id: string, index: number, { signal }: { signal?: AbortSignal } = {}): Promise<Response> {
    return this.#connection.call(`/v1/batches/${encodeURIComponent(id)}/results/${index}/body`, { signal });
  }

  /** Each result once, until the batch ends, across broken connections and restarts. Leaving does not cancel the batch. */
  async *results(id: string, options: ResultsOptions = {}): AsyncIterable<JobResult> {
    const { order, only, reconnectForMs = 60_000, signal } = options;
    const path = `/v1/batches/${encodeURIComponent(id)}/results`;
    const fields = options.fields && ['seq', ...options.fields];
    let { after, limit } = options;
    let outage: { since: number; waitMs: number } | undefined;
    for (;;) {
      try {
        const response = await this.#connection.call(path, {
          query: { after, order, only, fields, limit },
          signal,
        });
        outage = undefined;
        for await (const line of linesOf(response)) {
          signal?.throwIfAborted();
          const result: JobResult = JSON.parse(line);
          after = result.seq;
          yield result;
          if (limit !== undefined && --limit === 0) return;
        }
        return;
      } catch (error) {
        signal?.throwIfAborted();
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
