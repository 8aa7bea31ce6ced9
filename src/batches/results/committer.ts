import { type Clock, Routine } from '../../base/index.js';
import { MiB, messageOf, Refusal } from '../../job/index.js';
import type { JobRef, Mark, NewResult, PostponedJob, Receipt, Store } from '../../store/index.js';

const GATHER_MS = 8;
/** A slow or busy store gets fewer, larger commits: this long for each millisecond that the last one took. */
const GATHER_PER_COMMIT_MS = 12;
const MAX_GATHER_MS = 50;
const FULL_COMMIT_BYTES = 4 * MiB;
const FULL_COMMIT_RESULTS = 2000;
const BACKED_UP_BYTES = 32 * MiB;

export interface WeighedResult extends NewResult {
  /** The size of its children, as they will be stored. */
  childBytes: number;
}

export interface CommitterEvents<Result> {
  onCommitted(results: Result[], receipt: Receipt): void;
  /** Bytes that began, or ceased, to wait for the store. */
  onBacklog(bytes: number): void;
  /** `isBehind` has changed. */
  onPressure(): void;
  onError(error: unknown): void;
}

/** Commits results in groups. What the store cannot take is kept and offered again, never dropped. */
export class Committer<Result extends WeighedResult | PostponedJob> {
  /** Why the last commit failed, until one succeeds. */
  failure: unknown;
  /** Whether dispatch should wait for the store. */
  isBehind = false;
  readonly #store: Store;
  readonly #clock: Clock;
  readonly #events: CommitterEvents<Result>;
  readonly #routine: Routine;
  readonly #results: Result[] = [];
  readonly #marks: (Mark & { resolve?(isMarked: boolean): void })[] = [];
  #bytes = 0;
  #gatherMs = GATHER_MS;
  #isInDoubt = false;

  constructor(store: Store, clock: Clock, events: CommitterEvents<Result>) {
    this.#store = store;
    this.#clock = clock;
    this.#events = events;
    this.#routine = new Routine(clock, () => this.#commit(), events.onError);
  }

  get isFull(): boolean {
    return this.#bytes >= FULL_COMMIT_BYTES || this.#results.length >= FULL_COMMIT_RESULTS;
  }

  get hasResults(): boolean {
    return this.#results.length > 0;
  }

  get hasMarks(): boolean {
    return this.#marks.length > 0;
  }

  /** @param isLast No other result is on its way, so there is nothing to wait for. */
  add(result: Result, isLast: boolean): void {
    this.#results.push(result);
    this.#count(weightOf(result));
    if (this.failure) return;
    if (isLast || this.isFull) this.#routine.wake();
    else if (this.#results.length === 1) this.#routine.wakeWithin(this.#gatherMs);
  }

  /** Resolves to true once the store knows that the job is being sent, and to false if it could not be told. */
  markStarted({ parcel, bit }: JobRef): Promise<boolean> {
    if (!this.failure) this.#routine.wake();
    return new Promise((resolve) => this.#marks.push({ parcel, bit, isStarted: true, resolve }));
  }

  /** The job may be sent again, after a restart too. */
  clearMark({ parcel, bit }: JobRef): void {
    this.#marks.push({ parcel, bit, isStarted: false });
    if (!this.failure) this.#routine.wakeWithin(this.#gatherMs);
  }

  /** Finds out whether the store can take results, before any is lost to it. */
  checkStore(): void {
    this.#isInDoubt = true;
    if (!this.failure) this.#routine.wake();
  }

  /** Commits what is left. Jobs whose results cannot be stored stay queued, and run again. */
  async stop(): Promise<void> {
    await this.#routine.stop();
    try {
      while (this.#results.length + this.#marks.length > 0) await this.#commit();
    } catch (error) {
      const message = `${this.#results.length} results could not be stored. Their jobs will run again, or end as interrupted if they are not idempotent. ${messageOf(error)}`;
      this.#events.onError(new Refusal('store_unavailable', message, { cause: error }));
    }
  }

  async #commit(): Promise<number> {
    if (this.#results.length + this.#marks.length === 0 && !this.#isInDoubt) return Number.POSITIVE_INFINITY;
    // Until a commit succeeds even an empty one is made, to learn whether the store is back.
    this.#isInDoubt = true;
    let bytes = 0;
    let count = 0;
    while (count < Math.min(FULL_COMMIT_RESULTS, this.#results.length) && bytes < 2 * FULL_COMMIT_BYTES) {
      bytes += weightOf(this.#results[count++] as Result);
    }
    const taken = this.#results.slice(0, count);
    const commit = {
      results: [] as NewResult[],
      postponed: [] as PostponedJob[],
      marks: [...this.#marks],
      now: this.#clock.wall(),
    };
    for (const entry of taken) {
      if ('draft' in entry) commit.postponed.push(entry);
      else commit.results.push(entry);
    }
    const startedAt = this.#clock.now();
    const receipt = await this.#store.commit(commit).catch((error: unknown) => {
      this.failure = error;
      this.#count(0);
      this.#refuseMarks();
      throw error;
    });
    const tookMs = this.#clock.now() - startedAt;
    this.#gatherMs = Math.min(MAX_GATHER_MS, Math.max(GATHER_MS, tookMs * GATHER_PER_COMMIT_MS));
    this.failure = undefined;
    this.#isInDoubt = false;
    this.#results.splice(0, count);
    this.#marks.splice(0, commit.marks.length);
    this.#count(-bytes);
    // First, so that a job whose parcel was lost is withdrawn before it could be sent.
    this.#events.onCommitted(taken, receipt);
    for (const { resolve } of commit.marks) resolve?.(true);
    if (this.isFull || this.#marks.length > 0) return 0;
    return this.#results.length > 0 ? this.#gatherMs : Number.POSITIVE_INFINITY;
  }

  /** Those jobs are not sent. Their marks are cleared, since a commit that fails may yet have taken effect. */
  #refuseMarks(): void {
    for (const mark of this.#marks) {
      mark.isStarted = false;
      mark.resolve?.(false);
    }
  }

  #count(bytes: number): void {
    this.#bytes += bytes;
    this.#events.onBacklog(bytes);
    const isBehind = this.failure !== undefined || this.#bytes > BACKED_UP_BYTES;
    if (isBehind === this.isBehind) return;
    this.isBehind = isBehind;
    this.#events.onPressure();
  }
}

function weightOf(entry: WeighedResult | PostponedJob): number {
  return 'draft' in entry ? entry.draft.jobs.length : entry.size + entry.childBytes;
}
