import { Worker } from 'node:worker_threads';
import { type Command, Outbox, type Report } from './thread-messages.js';
import type {
  ExchangeHandle,
  ExchangeListener,
  ExchangeRequest,
  Failure,
  HostSettings,
  Transport,
  TransportSettings,
  WayOut,
} from './transport.js';

/** By way of the package's root, so that it is the compiled file from `src` as from `dist`. */
const THREAD_MAIN = new URL('../../dist/workers/thread-main.js', import.meta.url);

/** To a job, the loss of its thread is like the loss of a kept-alive socket: nobody's fault, and worth another go. */
const THREAD_LOST: Failure = {
  code: 'interrupted',
  fault: 'stale',
  message: 'The worker thread stopped while the request ran.',
};

interface Thread {
  worker: Worker;
  outbox: Outbox<Command>;
}

/** Runs exchanges on a worker thread, and replaces that thread if it dies. */
export class ThreadTransport implements Transport {
  readonly ready: Promise<void>;
  #settings: TransportSettings;
  readonly #onLost: (cause: unknown) => void;
  readonly #running = new Map<number, ExchangeListener>();
  #thread: Thread | undefined;
  #nextId = 0;
  #openSockets = 0;
  #held = false;

  constructor(settings: TransportSettings, onLost: (cause: unknown) => void) {
    this.#settings = settings;
    this.#onLost = onLost;
    this.#thread = this.#start();
    const { worker } = this.#thread;
    this.ready = new Promise((resolve) =>
      worker.once('message', () => resolve()).once('exit', () => resolve()),
    );
  }

  get thread(): Worker | undefined {
    return this.#thread?.worker;
  }

  send(request: ExchangeRequest, wayOut: WayOut, listener: ExchangeListener): ExchangeHandle {
    const id = this.#nextId++;
    // Replaced on demand, so that a thread that cannot start does not do so in a loop.
    this.#thread ??= this.#start();
    const { outbox } = this.#thread;
    this.#running.set(id, listener);
    outbox.add({ type: 'send', id, request, wayOut });
    return {
      abort: () => {
        if (this.#running.delete(id)) outbox.add({ type: 'abort', id });
        // The thread may write the request before it hears of the abort.
        return true;
      },
    };
  }

  holdLargeBodies(held: boolean): void {
    this.#held = held;
    this.#thread?.outbox.add({ type: 'hold', held });
  }

  setHosts(hosts: Record<string, HostSettings>): void {
    this.#settings = { ...this.#settings, hosts };
    this.#thread?.outbox.add({ type: 'hosts', hosts });
  }

  openSockets(): number {
    return this.#openSockets;
  }

  async close(): Promise<void> {
    await this.#thread?.worker.removeAllListeners('exit').terminate();
    this.#openSockets = 0;
  }

  #start(): Thread {
    const worker = new Worker(THREAD_MAIN, { workerData: this.#settings });
    const outbox = new Outbox<Command>(worker);
    let cause: unknown;
    worker.on('message', (reports: Report[]) => reports.forEach(this.#hear));
    worker.on('error', (error) => {
      cause = error;
    });
    worker.on('exit', (exitCode) =>
      this.#lose(cause ?? new Error(`the thread exited with code ${exitCode}`)),
    );
    if (this.#held) outbox.add({ type: 'hold', held: true });

    return { worker, outbox };
  }

  readonly #hear = (report: Report): void => {
    if (report.type === 'sockets') {
      this.#openSockets = report.open;
      return;
    }
    const listener = this.#running.get(report.id);
    if (report.type === 'sent') listener?.onSent();
    else if (report.type === 'progress') listener?.onProgress(report.bytes, report.keptBytes);
    else if (report.type === 'stalled') listener?.onStalled(report.stalled);
    else if (report.type === 'result') {
      this.#running.delete(report.id);
      listener?.onResult(report.result);
    }
  };

  #lose(cause: unknown): void {
    this.#thread = undefined;
    this.#openSockets = 0;
    this.#onLost(cause);
    for (const id of [...this.#running.keys()]) {
      // Word that a request was written may have died with the thread.
      this.#hear({ type: 'sent', id });
      this.#hear({ type: 'result', id, result: { failure: THREAD_LOST } });
    }
  }
}
