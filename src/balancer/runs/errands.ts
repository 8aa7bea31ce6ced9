// Fetches that are made on behalf of jobs. Each is a job like any other, so the limits and the guard hold for it.
import { type Clock, NEVER, RecentMap } from '../../base/index.js';
import {
  decodeBody,
  type Job,
  type JobOptions,
  KiB,
  MiB,
  type Outcome,
  parseAddress,
  settingsOf,
} from '../../job/index.js';
import type { ReplyChannel } from './reply-channel.js';

const CACHE_BYTES = 64 * MiB;
const ENTRY_BYTES = KiB;

export type SubmitErrand = (job: Job) => ReplyChannel;

/** What is fetched, and what is made of it. */
export interface Errand<Finding> {
  readonly options: JobOptions;
  /** `extraBytes` is the memory that the finding takes beyond the size of the body. */
  read(
    outcome: Outcome,
    body: Buffer,
    url: string,
  ): { finding: Finding; keepMs: number; extraBytes?: number };
}

/** One job's interest in an errand. The fetch is cancelled once all who wait for it have left. */
export interface Inquiry<Finding> {
  readonly finding: Promise<Finding>;
  leave(): void;
}

interface Entry<Finding> {
  readonly finding: Promise<Finding>;
  readonly reply: ReplyChannel;
  waiting: number;
  expiresAt: number;
}

/** Those who ask for one URL share one fetch, and its finding is kept for a while. */
export class Errands<Finding> {
  readonly #errand: Errand<Finding>;
  readonly #submit: SubmitErrand;
  readonly #clock: Clock;
  readonly #cache = new RecentMap<string, Entry<Finding>>(CACHE_BYTES);
  readonly #underWay = new Set<ReplyChannel>();

  constructor(errand: Errand<Finding>, submit: SubmitErrand, clock: Clock) {
    this.#errand = errand;
    this.#submit = submit;
    this.#clock = clock;
  }

  /** @param pool That of the job which asks, so that the fetch leaves the same way. */
  ask(url: string, pool: string): Inquiry<Finding> {
    const key = `${pool} ${url}`;
    const cached = this.#cache.get(key);
    const entry = cached && cached.expiresAt > this.#clock.now() ? cached : this.#fetch(key, url, pool);
    entry.waiting++;
    const leave = (): void => {
      if (--entry.waiting > 0 || entry.reply.settled) return;
      entry.expiresAt = 0;
      entry.reply.cancel();
    };
    return { finding: entry.finding, leave };
  }

  cancelAll(): void {
    for (const reply of this.#underWay) reply.cancel();
  }

  #fetch(key: string, url: string, pool: string): Entry<Finding> {
    const settings = {
      ...settingsOf({ ...this.#errand.options, response: 'base64', pool }),
      truncates: true,
    };
    const reply = this.#submit({ target: parseAddress(url), settings });
    this.#underWay.add(reply);
    const finding = new Promise<Outcome>((resolve) => reply.receive(resolve)).then((outcome) => {
      this.#underWay.delete(reply);
      const body = Buffer.from(outcome.response?.body ? decodeBody(outcome.response.body) : []);
      const read = this.#errand.read(outcome, body, url);
      if (outcome.error?.code !== 'cancelled') {
        entry.expiresAt = this.#clock.now() + read.keepMs;
        this.#cache.set(key, entry, ENTRY_BYTES + body.length + (read.extraBytes ?? 0));
      }
      return read.finding;
    });
    const entry: Entry<Finding> = { finding, reply, waiting: 0, expiresAt: NEVER };
    this.#cache.set(key, entry, ENTRY_BYTES);
    return entry;
  }
}
