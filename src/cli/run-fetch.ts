import type { Readable } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
import { Connection, Fetchyard, FetchyardError, linesOf } from '../client/index.js';
import { type BatchStatus, codeOf, messageOf } from '../job/index.js';
import { type Engine, type EngineChoice, openEngine } from './engine.js';
import { identify, openInput } from './input.js';
import type { ListRequest } from './list-flags.js';
import { Printer, type PrintOptions } from './printer.js';
import { Progress } from './progress.js';
import { explained } from './remote.js';

const LOOK_MS = 200;
/** For each call that stopping has to wait for. */
const LEAVE_MS = 5000;
const INTERRUPTED = 130;
const TERMINATED = 143;

export interface FetchOptions extends PrintOptions {
  /** None is standard input. */
  file: string | undefined;
  request: ListRequest;
  isDryRun: boolean;
  engine: EngineChoice;
}

/** Returns the exit code. */
export async function runFetch(options: FetchOptions): Promise<number> {
  const input = await openInput(options.file);
  // A dry run stores nothing, and must not wake a batch that sleeps in --data.
  const choice =
    options.isDryRun && 'config' in options.engine ? { ...options.engine, data: undefined } : options.engine;
  const engine = await openEngine(choice, options.out);
  try {
    return await new FetchRun(options, engine).run(input);
  } finally {
    input.destroy();
    await engine.close();
  }
}

class FetchRun {
  readonly #options: FetchOptions;
  readonly #engine: Engine;
  readonly #connection: Connection;
  readonly #client: Fetchyard;
  readonly #progress = new Progress(process.stderr, () => performance.now());
  /** Its reason is the exit code, or the error that writing the output met. */
  readonly #ending = new AbortController();
  readonly #printer: Printer;
  #batch: BatchStatus | undefined;

  constructor(options: FetchOptions, engine: Engine) {
    this.#options = options;
    this.#engine = engine;
    this.#connection = new Connection(engine.url, engine.apiKey);
    this.#client = new Fetchyard(engine);
    this.#printer = new Printer(
      options,
      { ...engine, client: this.#client },
      this.#ending.signal,
      this.#progress,
    );
    process
      .on('SIGINT', () => this.#ending.abort(INTERRUPTED))
      .on('SIGTERM', () => this.#ending.abort(TERMINATED));
    // A reader that has had enough, as `head` does, is no failure.
    process.stdout.on('error', (error) => this.#ending.abort(codeOf(error) === 'EPIPE' ? 0 : error));
  }

  async run(input: Readable): Promise<number> {
    const { signal } = this.#ending;
    try {
      return await (this.#options.isDryRun ? this.#dryRun(input) : this.#fetch(input));
    } catch (error) {
      this.#progress.clear();
      if (!signal.aborted) throw explained(error, this.#engine.url);
      await this.#leaveBatch(signal.reason !== 0 || this.#engine.keeps === 'in --data');
      if (typeof signal.reason === 'number') return signal.reason;
      throw new Error(`Cannot write the results: ${messageOf(signal.reason)}.`);
    } finally {
      this.#ending.abort(0);
    }
  }

  async #dryRun(body: Readable): Promise<number> {
    const { headers } = this.#options.request;
    const query = { ...this.#options.request.query, dryRun: true };
    let exitCode = 0;
    for await (const line of linesOf(
      await this.#connection.call('/v1/batches', { query, headers, body, signal: this.#ending.signal }),
    )) {
      if (JSON.parse(line).error) exitCode = 1;
      await this.#printer.print(`${line}\n`);
    }
    return exitCode;
  }

  async #fetch(list: Readable): Promise<number> {
    const { query, headers: own } = this.#options.request;
    const { keeps, scratch } = this.#engine;
    const { signal } = this.#ending;
    const run =
      keeps === 'in --data'
        ? await identify(list, { ...query, secrets: own['fetchyard-query'] }, scratch, signal)
        : undefined;
    const headers = { ...own, ...(run && { 'idempotency-key': run.key }) };
    this.#batch = await this.#submit(run?.input ?? list, headers);
    signal.throwIfAborted();
    const { id, state } = this.#batch;
    if (run && state === 'paused') await this.#client.resume(id, { signal });
    if (run) await this.#mentionOthers(id);
    const watching = new AbortController();
    const watched = this.#watch(id, watching.signal);
    try {
      await this.#printer.printResults(this.#batch);
    } finally {
      watching.abort();
      await watched;
    }
    const status = await this.#client.status(id, { signal });
    // All is printed, so the same command next time means to fetch anew.
    if (run) await this.#client.delete(id);
    this.#progress.summarise(status, keeps === 'on the server', query.expand !== undefined);
    return status.succeeded === status.total ? 0 : 1;
  }

  /** A list that has all been sent may be stored, so an interruption then waits to learn which batch to stop. */
  async #submit(body: Readable, headers: Record<string, string>): Promise<BatchStatus> {
    const { signal } = this.#ending;
    const submitting = new AbortController();
    const giveUp = (): void => submitting.abort(signal.reason);
    signal.throwIfAborted();
    signal.addEventListener('abort', () =>
      body.readableEnded ? setTimeout(giveUp, LEAVE_MS).unref() : giveUp(),
    );
    const { query } = this.#options.request;
    try {
      return await this.#connection.json('/v1/batches', { query, headers, body, signal: submitting.signal });
    } catch (error) {
      if (submitting.signal.aborted && body.readableEnded)
        process.stderr.write('Stopped. The list was sent, and its batch may still be running.\n');
      throw error;
    }
  }

  async #mentionOthers(own: string): Promise<void> {
    const { batches } = await this.#client.batches({
      state: ['running', 'paused'],
      signal: this.#ending.signal,
    });
    const others = batches.filter(({ id }) => id !== own);
    if (others.length === 0) return;
    const fate = others.some(({ state }) => state === 'running')
      ? 'Its process was killed, so it is now being fetched too, without output.'
      : 'It waits until you run it again.';
    process.stderr.write(
      `The folder also holds an unfinished run of another list, or with other options. ${fate}\n`,
    );
  }

  async #watch(id: string, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      try {
        await delay(LOOK_MS, undefined, { signal });
        // A shared server's busiest host may be another batch's.
        const batch = this.#engine.keeps === 'on the server' ? id : undefined;
        const hosts = await this.#client.hosts({ batch, limit: 1, signal });
        const stats =
          this.#engine.filesFolder &&
          (await this.#connection.json<{ bytes: number }>('/v1/stats', { signal }));
        this.#progress.update(
          await this.#client.status(id, { signal }),
          hosts[0],
          stats ? stats.bytes : undefined,
        );
      } catch {
        // The result stream meets the same trouble, and either outlasts it or reports it.
        this.#progress.clear();
      }
    }
  }

  async #leaveBatch(saysSo: boolean): Promise<void> {
    const { keeps } = this.#engine;
    if (!this.#batch) return;
    if (keeps === 'on the server')
      await this.#client.cancel(this.#batch.id, { signal: AbortSignal.timeout(LEAVE_MS) });
    if (keeps === 'in --data') await this.#pause(this.#batch.id);
    const next = {
      'on the server': `Batch ${this.#batch.id} is cancelled; its results so far are on the server.`,
      'in --data': 'Run the same command to carry on.',
      nowhere: 'With --data DIR, a run can carry on where it stopped.',
    }[keeps ?? 'nowhere'];
    if (saysSo) process.stderr.write(`Stopped. ${next}\n`);
  }

  /** Or a run of another list in the same --data would send the rest of this one, unseen. */
  async #pause(id: string): Promise<void> {
    try {
      await this.#client.pause(id, { signal: AbortSignal.timeout(LEAVE_MS) });
    } catch (error) {
      const hasEnded = error instanceof FetchyardError && error.code === 'conflict';
      if (!hasEnded) process.stderr.write(`fetchyard: Cannot pause the batch: ${messageOf(error)}\n`);
    }
  }
}
