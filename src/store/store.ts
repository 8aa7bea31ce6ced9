// The store's interface. Every call works on many jobs at once and is asynchronous, so a database
// across a network fits behind it. A call that fails for want of space or of a database rejects
// with a Refusal, has changed nothing or everything, and can be made again.
import type {
  BatchState,
  CallbackStatus,
  CompressedBody,
  DetailedSpec,
  ErrorCode,
  JobOptions,
  JobSpec,
  Line,
} from '../job/index.js';
import type { Parcel, ParcelDraft } from './parcel.js';

export interface StoredBatch {
  /** The store's own number for the batch; `id` is the public name. */
  key: number;
  id: string;
  state: BatchState;
  total: number;
  succeeded: number;
  failed: number;
  cancelled: number;
  errors: Partial<Record<ErrorCode, number>>;
  createdAt: number;
  finishedAt: number | undefined;
  /** A digest of what was submitted under the batch's idempotency key. */
  fingerprint: string | undefined;
  callback: CallbackStatus | undefined;
}

export interface Publication {
  id: string;
  /** Those that have not been staged. */
  parcels: ParcelDraft[];
  defaults: JobOptions;
  callbackUrl: string | undefined;
  idempotency: { key: string; fingerprint: string } | undefined;
  now: number;
}

export interface PendingJobs {
  published: number;
  staged: number;
}

export interface LaneRef {
  batch: number;
  lane: string;
}

export interface LaneClaim extends LaneRef {
  parcels: number;
}

/** One job of a claimed parcel. */
export interface JobRef {
  parcel: Parcel;
  bit: number;
}

export interface NewResult extends JobRef {
  index: number;
  pool: string;
  line: Line;
  size: number;
  /** Lets the store keep the line in less space. */
  compressed: CompressedBody | undefined;
  /** None if the job was ok. */
  code: ErrorCode | undefined;
  /** Kept for a job that was not ok, so that it can be retried. */
  spec: JobSpec;
  children: readonly DetailedSpec[] | undefined;
}

export interface Commit {
  /** Jobs that are about to be sent and must never be sent twice. */
  starts: readonly JobRef[];
  results: readonly NewResult[];
  now: number;
}

export const RESULT_KINDS = ['succeeded', 'failed', 'cancelled'] as const;
export type ResultKind = (typeof RESULT_KINDS)[number];

export interface ResultHead {
  seq: number;
  index: number;
  kind: ResultKind;
  size: number;
}

export interface LoggedResult extends ResultHead, NewResult {}

export interface BatchProgress {
  batch: StoredBatch;
  /** Without the results that the store already had, or whose claim was lost. */
  results: LoggedResult[];
  children: number;
}

export interface Receipt {
  progress: BatchProgress[];
  /** Parcels that are no longer this process's to work on. */
  lost: ReadonlySet<Parcel>;
}

export type ResultOrder = 'completion' | 'input';

export interface Store {
  /** Adds to a batch that nobody can see yet, making it if need be. */
  stage(id: string, parcels: readonly ParcelDraft[]): Promise<void>;
  /** Makes a batch visible, whole. If its idempotency key is taken, returns the batch that has it instead. */
  publish(publication: Publication): Promise<StoredBatch>;
  /** Jobs without a result, those being uploaded included. */
  countPending(): Promise<PendingJobs>;

  getBatch(key: number): Promise<StoredBatch | undefined>;
  findBatch(by: 'id' | 'idempotency_key', value: string): Promise<StoredBatch | undefined>;
  /** Newest first. */
  listBatches(before: Pick<StoredBatch, 'createdAt' | 'key'>, limit: number): Promise<StoredBatch[]>;
  unfinishedBatches(): Promise<StoredBatch[]>;
  defaultsOf(key: number): Promise<JobOptions>;
  /** Changes a batch that is running or paused, and leaves any other as it is. */
  setState(key: number, state: Exclude<BatchState, 'done'>): Promise<void>;
  /** Hides a batch, staged or published. `purge` then removes it. */
  removeBatch(id: string): Promise<void>;
  /** The same, unless it has been published: a `publish` that rejects may have taken effect. */
  discardStaged(id: string): Promise<void>;

  /** The lanes that have unclaimed parcels, in order. */
  lanes(batch: number, after: string, limit: number): Promise<string[]>;
  /** Each lane's oldest parcels. Stops once they add up to `maxBytes`. */
  claim(claims: readonly LaneClaim[], maxBytes: number): Promise<Parcel[]>;
  /** Parcels of any lane: those due by `elapsedMs` after the batch's creation, or without that, any. */
  claimOverdue(batch: number, elapsedMs: number | undefined, limit: number): Promise<Parcel[]>;
  /** When the first unclaimed parcel is due, counted from the batch's creation. */
  nextDueMs(batch: number): Promise<number | undefined>;
  release(parcels: readonly Parcel[]): Promise<void>;
  /** The unclaimed jobs of each lane, in the order asked. */
  countUnclaimed(lanes: readonly LaneRef[]): Promise<number[]>;
  /** Durable once it resolves. A result and its children are stored together, and only once. */
  commit(commit: Commit): Promise<Receipt>;

  /** `after` is a `seq` in completion order, and an `index` in input order. */
  resultHeads(batch: number, order: ResultOrder, after: number, limit: number): Promise<ResultHead[]>;
  resultLines(batch: number, seqs: readonly number[]): Promise<Line[]>;
  /** For results that were not ok. */
  resultSpecs(batch: number, seqs: readonly number[]): Promise<JobSpec[]>;

  /** Batches whose callback is due. They are not offered again before `leaseUntil`. */
  claimCallbacks(now: number, leaseUntil: number, limit: number): Promise<StoredBatch[]>;
  recordCallback(key: number, status: CallbackStatus, nextAt: number | undefined): Promise<void>;

  /** One small step of removing hidden batches and those that finished before a time. Returns whether there was one. */
  purge(finishedBefore: number): Promise<boolean>;
  close(): Promise<void>;
}

export function resultCount({ succeeded, failed, cancelled }: StoredBatch): number {
  return succeeded + failed + cancelled;
}
