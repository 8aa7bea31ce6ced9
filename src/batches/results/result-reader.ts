import { invalidInput, type Line, MiB, Refusal } from '../../job/index.js';
import {
  headsWithin,
  type ResultHead,
  type ResultKind,
  type ResultOrder,
  resultCount,
  type Store,
  type StoredBatch,
} from '../../store/index.js';
import type { Watcher, Watchers } from './watchers.js';

const PAGE_RESULTS = 500;
const PAGE_BYTES = MiB;

export interface ReadOptions {
  /** A `seq`. In input order, reading resumes behind that result's `index`. */
  after: number;
  order: ResultOrder;
  follow: boolean;
  only: readonly ResultKind[] | undefined;
  limit?: number | undefined;
}

/** The line is the result without its `seq`. */
export interface ResultLine {
  seq: number;
  line: Line;
}

/** A cursor on one batch's result log. */
export class ResultReader {
  /** Whether, when it was opened, the batch had ended and there was nothing left to read. */
  readonly isAtEnd: boolean;
  readonly columns: readonly string[] | undefined;
  readonly #store: Store;
  readonly #watchers: Watchers;
  readonly #key: number;
  readonly #options: ReadOptions;
  /** The last `seq` passed, or in input order the last `index`. */
  #position: number;
  #lastSeq: number | undefined;

  private constructor(
    store: Store,
    watchers: Watchers,
    batch: StoredBatch,
    options: ReadOptions,
    position: number,
  ) {
    this.#store = store;
    this.#watchers = watchers;
    this.#key = batch.key;
    this.isAtEnd = batch.finishedAt !== undefined && position >= endOf(batch, options.order);
    this.columns = batch.columns;
    this.#options = options;
    this.#position = position;
  }

  /** Where to resume once it has ended, if a filter may have kept the last result from the reader. */
  get resumesAfter(): number | undefined {
    return this.#options.only && this.#options.limit === undefined ? this.#lastSeq : undefined;
  }

  static async open(
    store: Store,
    watchers: Watchers,
    batch: StoredBatch,
    options: ReadOptions,
  ): Promise<ResultReader> {
    const { after, order } = options;
    if (order === 'completion') return new ResultReader(store, watchers, batch, options, after);
    const [last] =
      after > 0 ? await store.resultHeads(batch.key, 'completion', after - 1, 1) : [{ index: -1 }];
    if (!last)
      throw invalidInput(`after must be the seq of a result that was read, and there is no result ${after}.`);
    return new ResultReader(store, watchers, batch, options, last.index);
  }

  /**
   * Ends only when there is nothing more to read. It throws if aborted, or if the batch is deleted.
   * A page is good until the next one is asked for.
   */
  pages(signal: AbortSignal): AsyncIterable<ResultLine[]> {
    const { limit } = this.#options;
    return limit === undefined ? this.#allPages(signal) : upTo(limit, this.#allPages(signal));
  }

  async *#allPages(signal: AbortSignal): AsyncIterable<ResultLine[]> {
    const { watcher, stop } = this.#watchers.watch(this.#key, signal);
    try {
      for (; ; await watcher.changed()) {
        signal.throwIfAborted();
        const handed = this.#takeCommit(watcher);
        if (handed) {
          yield handed.page;
          // Suspended functions keep their variables, so the results would live on until the next commit.
          handed.page.length = 0;
          if (handed.isLast) return;
          continue;
        }
        try {
          const batch = await this.#store.getBatch(this.#key);
          if (!batch) throw deleted();
          yield* this.#catchUp(batch, signal);
          if (!this.#options.follow || batch.finishedAt !== undefined) return;
        } catch (error) {
          // A follower outlasts a database restart: the next poll wakes it.
          if (!(this.#options.follow && error instanceof Refusal && error.code === 'store_unavailable'))
            throw error;
        }
      }
    } finally {
      stop();
    }
  }

  /** The next commit, if it starts where the reader stands. */
  #takeCommit(watcher: Watcher): { page: ResultLine[]; isLast: boolean } | undefined {
    const progress = watcher.take();
    if (this.#options.order !== 'completion' || progress?.results[0]?.seq !== this.#position + 1)
      return undefined;
    const { batch, results } = progress;
    this.#position = resultCount(batch);
    this.#lastSeq = this.#position;
    return { page: results.filter(this.#isWanted), isLast: batch.finishedAt !== undefined };
  }

  async *#catchUp(batch: StoredBatch, signal: AbortSignal): AsyncIterable<ResultLine[]> {
    const { order, follow } = this.#options;
    const lastSeq = resultCount(batch);
    const end = endOf(batch, order);
    for (let limit = order === 'input' ? 16 : PAGE_RESULTS; this.#position < end; ) {
      signal.throwIfAborted();
      const found = await this.#store.resultHeads(this.#key, order, this.#position, limit);
      // A follower in input order waits at a gap. One who does not follow steps over it.
      const gap = follow
        ? found.findIndex((head, at) => this.#positionOf(head) !== this.#position + 1 + at)
        : -1;
      const heads = headsWithin(gap < 0 ? found : found.slice(0, gap), PAGE_BYTES);
      const last = heads.at(-1);
      if (!last) break;
      const wanted = heads.filter((head) => this.#isWanted(head) && (follow || head.seq <= lastSeq));
      const lines = await this.#store.resultLines(
        this.#key,
        wanted.map(({ seq }) => seq),
      );
      if (lines.length < wanted.length) throw deleted();
      this.#position = this.#positionOf(last);
      this.#lastSeq = last.seq;
      limit = Math.min(PAGE_RESULTS, heads.length * 2);
      yield wanted.map(({ seq }, at) => ({ seq, line: lines[at] as Line }));
      // A fast reader of a long log must not keep the event loop to itself.
      await new Promise(setImmediate);
    }
    // Results that vanished beneath the reader must not pass for the end of the log.
    const isEnding = !follow || batch.finishedAt !== undefined;
    if (isEnding && !(await this.#store.getBatch(this.#key))) throw deleted();
  }

  #positionOf({ seq, index }: ResultHead): number {
    return this.#options.order === 'input' ? index : seq;
  }

  readonly #isWanted = ({ kind }: ResultHead): boolean => this.#options.only?.includes(kind) ?? true;
}

async function* upTo(limit: number, pages: AsyncIterable<ResultLine[]>): AsyncIterable<ResultLine[]> {
  let left = limit;
  for await (const page of pages) {
    yield page.slice(0, left);
    left -= page.length;
    if (left <= 0) return;
  }
}

function endOf(batch: StoredBatch, order: ResultOrder): number {
  return order === 'input' ? batch.total - 1 : resultCount(batch);
}

function deleted(): Refusal {
  return new Refusal('not_found', 'The batch was deleted while it was being read.');
}

export async function findResult(
  store: Store,
  { key, total }: StoredBatch,
  index: number,
): Promise<ResultLine | undefined> {
  const [head] = index < total ? await store.resultHeads(key, 'input', index - 1, 1) : [];
  const [line] = head?.index === index ? await store.resultLines(key, [head.seq]) : [];
  return head && line && { seq: head.seq, line };
}
