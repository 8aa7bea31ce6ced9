// Bodies are parsed and searched on threads, where a slow one stalls nothing else and can be stopped.

import { Worker } from 'node:worker_threads';
import { CANCELLED } from '../../balancer/index.js';
import { MAX_BODY_BYTES, MiB, messageOf, type OriginResponse } from '../../job/index.js';
import { isShortage } from '../../workers/index.js';
import { type Findings, failureOfReading, type Question } from './question.js';

/** By way of the package's root, so that it is the compiled file from `src` as from `dist`. */
const THREAD_MAIN = new URL('../../../dist/batches/reading/thread-main.js', import.meta.url);
const MAX_THREADS = 4;
const HEAP_MB = 1024;
const IDLE_MS = 10_000;
/** Several times what a busy machine needs, so that only a selector that runs away is stopped. */
const TIME = { baseMs: 5000, msPerMiB: 3000 };

/** A thread that cannot start, or lacks file descriptors, is started again, for about a minute. No job is to blame for that. */
const RESTARTS = { waitMs: 250, most: 240 };

interface Task {
  question: Question;
  /** Those of one batch, or one caller, keep to one thread, so that they cannot take them all. */
  owner: unknown;
  resolve(findings: Findings): void;
}

class ReaderThread {
  /** The first is being read. */
  readonly tasks: Task[] = [];
  #worker: Worker | undefined;
  #timer: NodeJS.Timeout | undefined;
  #restarts = 0;

  add(task: Task): void {
    const isIdle = this.tasks.push(task) === 1;
    this.#worker?.postMessage(task.question);
    if (isIdle && this.#worker) this.#watchFirst();
    else if (isIdle) this.#start();
  }

  async stop(): Promise<void> {
    const worker = this.#worker;
    clearTimeout(this.#timer);
    this.#worker = undefined;
    await worker?.removeAllListeners('message').terminate();
  }

  #start(): void {
    try {
      this.#adopt(
        new Worker(THREAD_MAIN, { resourceLimits: { maxOldGenerationSizeMb: HEAP_MB }, execArgv: [] }),
      );
    } catch (error) {
      this.#recover(error, true);
    }
  }

  #adopt(worker: Worker): void {
    let isReady = false;
    this.#worker = worker;
    // The first message says only that the thread is ready.
    worker.on('message', (findings: Findings | undefined) => {
      isReady = true;
      if (findings) {
        this.#restarts = 0;
        this.tasks.shift()?.resolve(findings);
      }
      this.#watchFirst();
    });
    worker.on(
      'error',
      (error) => worker === this.#worker && this.#recover(error, !isReady || isShortage(error)),
    );
    // Answers are matched to questions by their order, so one that is lost must not be passed over.
    worker.on('messageerror', (error) => worker.emit('error', error));
    for (const { question } of this.tasks) worker.postMessage(question);
  }

  #recover(error: unknown, mayPass: boolean): void {
    if (mayPass && ++this.#restarts <= RESTARTS.most) {
      void this.stop();
      this.#timer = setTimeout(() => this.#start(), RESTARTS.waitMs);
    } else this.#giveUp(`The body could not be searched: ${messageOf(error)}.`);
  }

  #watchFirst(): void {
    const response = this.tasks[0]?.question.outcome.response;
    const limitMs =
      TIME.baseMs +
      Math.floor(Math.min(MAX_BODY_BYTES, response?.bytes ?? response?.body?.json.length ?? 0) / MiB) *
        TIME.msPerMiB;
    clearTimeout(this.#timer);
    this.#timer = response
      ? setTimeout(
          () =>
            this.#giveUp(
              `Searching the body took over ${limitMs} ms. Use a simpler path, selector or pattern.`,
            ),
          limitMs,
        )
      : setTimeout(() => void this.stop(), IDLE_MS);
  }

  #giveUp(message: string): void {
    const task = this.tasks.shift();
    task?.resolve(failureOfReading(task.question, message));
    void this.stop();
    if (this.tasks.length > 0) this.#start();
  }
}

export class Readers {
  readonly #threads = Array.from({ length: MAX_THREADS }, () => new ReaderThread());

  get pending(): number {
    return this.#threads.reduce((sum, { tasks }) => sum + tasks.length, 0);
  }

  /** Never rejects. What could not be read has an `error`. */
  read({ job, index, outcome }: Question, owner: unknown): Promise<Findings> {
    const response = outcome.response as OriginResponse;
    const body = response.body && {
      json: shared(response.body.json),
      encoding: response.body.encoding,
      compressed: undefined,
    };
    const question = { job, index, outcome: { ...outcome, response: { ...response, body } } };
    const thread =
      this.#threads.find(({ tasks }) => tasks.some((task) => task.owner === owner)) ??
      this.#threads.reduce((best, each) => (each.tasks.length < best.tasks.length ? each : best));
    return new Promise((resolve) => thread.add({ question, owner, resolve }));
  }

  /** Drops the questions of an owner that no longer wants answers, as far as a thread has no others. */
  forget(owner: unknown): void {
    for (const thread of this.#threads) {
      if (thread.tasks.length === 0 || thread.tasks.some((task) => task.owner !== owner)) continue;
      for (const { resolve } of thread.tasks.splice(0)) resolve({ error: CANCELLED });
      void thread.stop();
    }
  }

  /** What is being read gets no answer. */
  async close(): Promise<void> {
    await Promise.all(this.#threads.map((thread) => thread.stop()));
  }
}

/** Memory that is shared is not copied again when it is posted. */
function shared(bytes: Uint8Array): Uint8Array {
  const copy = new Uint8Array(new SharedArrayBuffer(bytes.length));
  copy.set(bytes);
  return copy;
}
