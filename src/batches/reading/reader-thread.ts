import { Worker } from 'node:worker_threads';
import { MAX_BODY_BYTES, MiB, messageOf } from '../../job/index.js';
import { isShortage } from '../../workers/index.js';
import { type Findings, failureOfReading, type Question } from './question.js';

/** By way of the package's root, so that it is the compiled file from `src` as from `dist`. */
const THREAD_MAIN = new URL('../../../dist/batches/reading/thread-main.js', import.meta.url);
const HEAP_MB = 1024;
const IDLE_MS = 10_000;
/** Several times what a busy machine needs, so that only a selector that runs away is stopped. */
const TIME = { baseMs: 5000, msPerMiB: 3000 };

/** A thread that cannot start, or lacks file descriptors, is started again, for about a minute. No job is to blame for that. */
const RESTARTS = { waitMs: 250, most: 240 };

export interface Task {
  question: Question;
  /** A batch, or a caller. */
  owner: unknown;
  host: string;
  resolve(findings: Findings): void;
}

/** Answers its tasks in order, each within a time limit. It is started when needed, and ends when left idle. */
export class ReaderThread {
  /** The first is being read. */
  readonly tasks: Task[] = [];
  #worker: Worker | undefined;
  #timer: NodeJS.Timeout | undefined;
  #restarts = 0;
  readonly #onFree: (unread: Task[]) => void;

  constructor(onFree: (unread: Task[]) => void) {
    this.#onFree = onFree;
  }

  /** It must have none. */
  take(tasks: readonly Task[]): void {
    this.tasks.push(...tasks);
    for (const { question } of tasks) this.#worker?.postMessage(question);
    if (this.#worker) this.#watchFirst();
    else this.#start();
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
      if (this.tasks.length === 0) this.#onFree([]);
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
              `Searching the body took over ${limitMs} ms. The page may be nested very deeply. If not, use a simpler path, selector or pattern.`,
            ),
          limitMs,
        )
      : setTimeout(() => void this.stop(), IDLE_MS);
  }

  #giveUp(message: string): void {
    const task = this.tasks.shift();
    task?.resolve(failureOfReading(task.question, message));
    void this.stop();
    this.#onFree(this.tasks.splice(0));
  }
}
