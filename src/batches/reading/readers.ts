// Bodies are parsed and searched on threads, where a slow one stalls nothing else and can be stopped.
// Owners take turns, and so do each one's hosts. A host has one thread at most, and an owner two.
// The last free thread only goes to an owner that has none.

import { CANCELLED } from '../../balancer/index.js';
import { type OriginResponse, targetOf } from '../../job/index.js';
import type { Findings, Question } from './question.js';
import { ReaderThread, type Task } from './reader-thread.js';

const MAX_THREADS = 4;
const THREADS_AN_OWNER = 2;
/** Handed over together, so that a thread does not wait for the event loop after each. */
const TASKS_A_TURN = 32;

export class Readers {
  readonly #threads = Array.from(
    { length: MAX_THREADS },
    () => new ReaderThread((unread) => this.#add(unread)),
  );
  /** By owner, then by host, each in the order of their turns. */
  readonly #waiting = new Map<unknown, Map<string, Task[]>>();

  get isBusy(): boolean {
    return this.#threads.some(({ tasks }) => tasks.length > 0);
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
    const { host } = targetOf(outcome.finalUrl ?? outcome.url);
    return new Promise((resolve) => this.#add([{ question, owner, host, resolve }]));
  }

  /** Drops the questions of an owner that no longer wants answers. */
  forget(owner: unknown): void {
    const dropped = [...(this.#waiting.get(owner)?.values() ?? [])].flat();
    this.#waiting.delete(owner);
    for (const thread of this.#threadsOf(owner)) {
      dropped.push(...thread.tasks.splice(0));
      void thread.stop();
    }
    for (const { resolve } of dropped) resolve({ error: CANCELLED });
    this.#assign();
  }

  /** What is being read gets no answer. */
  async close(): Promise<void> {
    this.#waiting.clear();
    await Promise.all(this.#threads.map((thread) => thread.stop()));
  }

  #add(added: readonly Task[]): void {
    for (const task of added) {
      const hosts = this.#waiting.get(task.owner) ?? new Map<string, Task[]>();
      const tasks = hosts.get(task.host) ?? [];
      tasks.push(task);
      this.#waiting.set(task.owner, hosts.set(task.host, tasks));
    }
    this.#assign();
  }

  #assign(): void {
    for (const thread of this.#threads) {
      if (thread.tasks.length > 0) continue;
      const turn = this.#nextTurn();
      if (!turn) return;
      thread.take(turn);
    }
  }

  #nextTurn(): Task[] | undefined {
    const free = this.#threads.filter(({ tasks }) => tasks.length === 0).length;
    for (const [owner, hosts] of this.#waiting) {
      const beingRead = this.#threadsOf(owner).map(({ tasks }) => tasks[0]?.host);
      if (beingRead.length >= Math.min(THREADS_AN_OWNER, free)) continue;
      for (const [host, tasks] of hosts) {
        if (beingRead.includes(host)) continue;
        const turn = tasks.splice(0, TASKS_A_TURN);
        hosts.delete(host);
        if (tasks.length > 0) hosts.set(host, tasks);
        this.#waiting.delete(owner);
        if (hosts.size > 0) this.#waiting.set(owner, hosts);
        return turn;
      }
    }
    return undefined;
  }

  #threadsOf(owner: unknown): ReaderThread[] {
    return this.#threads.filter(({ tasks }) => tasks.length > 0 && tasks[0]?.owner === owner);
  }
}

/** Memory that is shared is not copied again when it is posted. */
function shared(bytes: Uint8Array): Uint8Array {
  const copy = new Uint8Array(new SharedArrayBuffer(bytes.length));
  copy.set(bytes);
  return copy;
}
