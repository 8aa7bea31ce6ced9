// The store's interface. Every call works on many jobs at once and is asynchronous, so a database
// across a network fits behind it. A call that fails for want of space or of a database rejects
// with a Refusal, has changed nothing or everything, and can be made again.
import type {
  BatchLabels,
  BatchReceivers,
  BatchState,
  CallbackStatus,
  Child,
  CompressedBody,
  ErrorCode,
  JobOptions,
  JobSpec,
  Line,
  Priority,
  PushStatus,
} from '../job/index.js';
import type { Pace } from './pace.js';
import type { Parcel, ParcelDraft } from './parcel.js';

export interface StoredBatch {
  /** The store's own number for the batch; `id` is the public name. */
  key: number;
  id: string;
  state: BatchState;
  name: string | undefined;
  priority: Priority;
  total: number;
  succeeded: number;
  failed: number;
  cancelled: number;
  errors: Partial<Record<ErrorCode, number>>;
  statuses: Record<string, number>;
  columns: string[] | undefined;
  /** How many of its results have a stored file. */
  files: number;
  pace: Pace | undefined;
  nextRunAt: number | undefined;
  createdAt: number;
  finishedAt: number | undefined;
  /** A digest of what was submitted under the batch's idempotency key. */
  fingerprint: string | undefined;
  callback: CallbackStatus | undefined;
  push: PushStatus | undefined;
}

export interface BatchFilter {
  states: readonly BatchState[];
  name: string | undefined;
}

/** What a batch may owe a receiver. Each is also the name of its status. */
export type Channel = 'callback' | 'push';

export interface Delivery {
  batch: StoredBatch;
  channel: Channel;
}

export interface DeliveryReport {
  key: number;
  channel: Channel;
  /** As it was claimed. If it has changed since, another node has taken over, and the report is dropped. */
  before: CallbackStatus | PushStatus;
  status: CallbackStatus | PushStatus;
  /** When to try again. Without it, a push is due at once if there are more results, and any other is over. */
  nextAt: number | undefined;
}

export interface Publication extends BatchLabels, BatchReceivers {
  id: string;
  /** Those that have not been staged. */
  parcels: ParcelDraft[];
  defaults: JobOptions;
  columns: readonly string[] | undefined;
  idempotency: { key: string; fingerprint: string } | undefined;
  now: number;
}

export interface PendingJobs {
  published: number;
  staged: number;
  /** Those of either kind that wait for a time. */
  sleeping: number;
}

/** The jobs of one batch in one lane. */
export interface FlowCursor {
  batch: number;
  lane: string;
}

export interface StoredFlow extends FlowCursor {
  /** Those that are unclaimed. */
  jobs: number;
}

/** The running batches of a priority: all of them, one, or those that have jobs in one lane. */
export interface FlowScope {
  priority: Priority;
  batch?: number;
  lane?: string;
}

export interface FlowClaim extends FlowCursor {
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
  status: number | undefined;
  hasFile: boolean;
  /** Kept for a job that was not ok, so that it can be retried. */
  spec: JobSpec;
  children: readonly Child[] | undefined;
  /** Digests of what the children came from. If the batch has met one before, they are left out. */
  sources: readonly string[] | undefined;
}

/** A job that leaves its parcel for another, most often to sleep. `bit` may be a mask of several, which move as one. */
export interface PostponedJob extends JobRef {
  draft: ParcelDraft;
}

/** A job that must never be sent twice is marked before it is sent, and cleared if it turns out that it may be. */
export interface Mark extends JobRef {
  isStarted: boolean;
}

export interface Commit {
  /** In order, since a job may have several. */
  marks: readonly Mark[];
  results: readonly NewResult[];
  postponed: readonly PostponedJob[];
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
  /** Those of its children, and of its postponed jobs. */
  parcels: ParcelDraft[];
  /** The digests that the batch has now met for the first time. */
  digests: string[];
}

export interface Receipt {
  progress: BatchProgress[];
  /** Parcels that are no longer this process's to work on. */
  lost: ReadonlySet<Parcel>;
}

/** A rule for a limit, as it was set through the API. Its settings are JSON. */
export interface StoredRule {
  kind: string;
  pattern: string;
  settings: string;
}

/** A wait that an origin asked for: of everyone, or with `#` and a digest, of one credential. */
export interface StoredPause {
  subject: string;
  endsAt: number;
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
  listBatches(
    filter: BatchFilter,
    before: Pick<StoredBatch, 'createdAt' | 'key'>,
    limit: number,
  ): Promise<StoredBatch[]>;
  getBatches(keys: readonly number[]): Promise<StoredBatch[]>;
  /** With each one's defaults, as JSON. */
  openBatches(keys: readonly number[]): Promise<{ batch: StoredBatch; defaults: string }[]>;
  /** An empty name removes it. */
  relabel(key: number, labels: BatchLabels): Promise<void>;
  /** Changes a batch that is running or paused, and leaves any other as it is. */
  setState(key: number, state: Exclude<BatchState, 'done'>): Promise<void>;
  /** Hides a batch, staged or published. `purge` then removes it. */
  removeBatch(id: string): Promise<void>;
  /** The same, unless it has been published: a `publish` that rejects may have taken effect. */
  discardStaged(id: string): Promise<void>;

  /**
   * Flows in order of batch and lane. A scope of one batch starts behind `after.lane`, and any other
   * behind `after.batch`. A batch with nothing unclaimed may be listed, as a flow of no jobs.
   */
  listFlows(scope: FlowScope, after: FlowCursor, limit: number): Promise<StoredFlow[]>;
  /** Each flow's oldest parcels. Stops once they add up to `maxBytes`. */
  claim(claims: readonly FlowClaim[], maxBytes: number): Promise<Parcel[]>;
  /** Parcels of any batch that are cancelled, or past their deadline. */
  claimOverdue(now: number, limit: number): Promise<Parcel[]>;
  /** Queues some of the sleeping parcels that are due or cancelled, and returns their batches. */
  wake(now: number): Promise<number[]>;
  /** When the first parcel, claimed or not, is overdue or is to wake. */
  nextDueAt(): Promise<number | undefined>;
  /** The jobs of the batch's first parcel to wake from a delay or a backoff, as JSON. */
  firstDelayed(batch: number): Promise<string | undefined>;
  release(parcels: readonly Parcel[]): Promise<void>;
  /** The unclaimed jobs of running batches for each host, in the order asked. */
  countUnclaimed(hosts: readonly string[]): Promise<number[]>;
  /** Durable once it resolves. A result and its children are stored together, and only once. */
  commit(commit: Commit): Promise<Receipt>;

  /** `after` is a `seq` in completion order, and an `index` in input order. */
  resultHeads(batch: number, order: ResultOrder, after: number, limit: number): Promise<ResultHead[]>;
  resultLines(batch: number, seqs: readonly number[]): Promise<Line[]>;
  /** For results that were not ok. */
  resultSpecs(batch: number, seqs: readonly number[]): Promise<JobSpec[]>;

  /** Those that are due, except to these origins. They are not offered again before `leaseUntil`. */
  claimDeliveries(
    now: number,
    leaseUntil: number,
    limit: number,
    except: readonly string[],
  ): Promise<Delivery[]>;
  recordDelivery(report: DeliveryReport, now: number): Promise<void>;

  listRules(): Promise<StoredRule[]>;
  saveRule(rule: StoredRule): Promise<void>;
  /** Returns whether there was one. */
  removeRule(kind: string, pattern: string): Promise<boolean>;

  listPauses(now: number): Promise<StoredPause[]>;
  /** A longer pause stands. */
  savePauses(pauses: readonly StoredPause[], now: number): Promise<void>;

  /** The id of a hidden batch whose files must go before `purge` can remove it. */
  findRemovedWithFiles(): Promise<string | undefined>;
  forgetFiles(id: string): Promise<void>;
  /** One small step of removing hidden batches and those that finished before a time. Returns whether there was one. */
  purge(finishedBefore: number): Promise<boolean>;
  close(): Promise<void>;
}

export function resultCount({ succeeded, failed, cancelled }: StoredBatch): number {
  return succeeded + failed + cancelled;
}

export function kindOf({ batch, lane }: FlowScope): 'all' | 'batch' | 'lane' {
  return batch !== undefined ? 'batch' : lane !== undefined ? 'lane' : 'all';
}
