// What is in memory of the stored queue.

import { type Bundle, type BundledJob, Group, type ReplyChannel } from '../../balancer/index.js';
import { type Clock, Place } from '../../base/index.js';
import type { BatchState, Job, Outcome, Priority, Settings } from '../../job/index.js';
import type { Parcel, ParcelJob, StoredBatch } from '../../store/index.js';
import type { Downloads } from '../files/downloads.js';

export const WEIGHTS: Record<Priority, number> = { high: 16, normal: 4, low: 1 };

/** A batch, for as long as it has jobs in memory. */
export class HeldBatch {
  readonly key: number;
  readonly id: string;
  readonly defaults: Settings;
  /** The memory that its defaults take. */
  readonly bytes: number;
  /** Its creation, on the balancer's clock. */
  readonly createdAt: number;
  readonly group: Group;
  readonly parcels = new Set<HeldParcel>();
  /** Its jobs whose bodies are being read, or whose files are being kept. */
  readonly finishing = { jobs: 0, bytes: 0 };
  state: BatchState;
  total: number;
  hasDownloads: boolean;

  constructor(stored: StoredBatch, defaults: Settings, bytes: number, clock: Clock) {
    this.key = stored.key;
    this.defaults = defaults;
    this.bytes = bytes;
    this.createdAt = clock.now() - (clock.wall() - stored.createdAt);
    this.group = new Group(WEIGHTS[stored.priority], stored.key);
    this.state = stored.state;
    this.total = stored.total;
    this.id = stored.id;
    this.hasDownloads = this.defaults.response === 'file';
  }

  update({ state, total, priority }: StoredBatch): void {
    this.total = Math.max(this.total, total);
    this.group.weight = WEIGHTS[priority];
    // A read that was under way can bring an older state, and a cancel is for good.
    if (this.state !== 'cancelled') this.state = state;
  }
}

/** What the window counts of the flow that a parcel was claimed for. */
export interface FlowCounts {
  /** Jobs that are still in the store, as far as is known. */
  readonly stored: number;
  readonly parcels: Set<HeldParcel>;
  /** Jobs that have yet to send a request. */
  unstarted: number;
  /** Jobs that have sent one and have yet to end. */
  underWay: number;
  /** Called when either has fallen, or a parcel has gone. */
  onShrunk(): void;
}

export class HeldParcel {
  readonly place: Place<HeldParcel> = new Place<HeldParcel>(this);
  readonly parcel: Parcel;
  readonly batch: HeldBatch;
  /** None for a parcel that was claimed only to be ended. */
  readonly flow: FlowCounts | undefined;
  /** On the balancer's clock. */
  readonly acceptedAt: number;
  /** By position, those that have been made and have yet to end. */
  readonly jobs: (HeldJob | undefined)[];
  /** Those that have yet to be made. */
  bundle: Bundle | undefined;
  /** Jobs that are neither committed nor withdrawn. */
  open: number;
  hasWithdrawn = false;
  /** Gathers the jobs that are being withdrawn, if they are to go back without the others. */
  leaving: HeldJob[] | undefined;

  constructor(parcel: Parcel, batch: HeldBatch, flow: FlowCounts | undefined, jobs: number) {
    this.parcel = parcel;
    this.batch = batch;
    this.flow = flow;
    this.acceptedAt = batch.createdAt + parcel.addedMs;
    this.jobs = new Array(jobs);
    this.open = jobs;
  }
}

export interface JobEvents {
  onStart(job: HeldJob): void;
  markStarted(job: HeldJob): Promise<boolean>;
  clearMark(job: HeldJob): void;
  onEnd(job: HeldJob, outcome: Outcome): void;
  destinationOf(job: HeldJob): ReturnType<Downloads['destinationOf']>;
}

/** A stored job while the balancer has it. */
export class HeldJob implements BundledJob {
  readonly held: HeldParcel;
  readonly stored: ParcelJob;
  readonly job: Job;
  readonly destination: ReturnType<JobEvents['destinationOf']> | undefined;
  hasStarted = false;
  /** It goes back to the store without a result. */
  isWithdrawn: boolean;
  readonly #events: JobEvents;
  #reply: ReplyChannel | undefined;
  #isMarked = false;

  constructor(held: HeldParcel, stored: ParcelJob, job: Job, events: JobEvents) {
    this.held = held;
    this.stored = stored;
    this.job = job;
    this.isWithdrawn = held.hasWithdrawn;
    this.#events = events;
    this.destination = job.settings.response === 'file' ? events.destinationOf(this) : undefined;
  }

  get batch(): HeldBatch {
    return this.held.batch;
  }

  get index(): number {
    return this.stored.index;
  }

  get acceptedAt(): number {
    return this.held.acceptedAt;
  }

  get isStored(): boolean {
    return true;
  }

  get group(): Group {
    return this.held.batch.group;
  }

  get backlog(): FlowCounts | undefined {
    return this.held.flow;
  }

  listen(reply: ReplyChannel): void {
    this.#reply = reply;
    this.held.jobs[this.stored.position] = this;
    reply.receive((outcome) => {
      this.held.jobs[this.stored.position] = undefined;
      this.#events.onEnd(this, outcome);
    });
  }

  cancel(): void {
    this.#reply?.cancel();
  }

  withdraw(): void {
    this.isWithdrawn = true;
    this.held.hasWithdrawn = true;
    this.cancel();
  }

  beforeRequest(): Promise<boolean> | undefined {
    if (!this.hasStarted) this.#events.onStart(this);
    this.hasStarted = true;
    if (this.job.settings.idempotent || this.#isMarked) return undefined;
    return this.#events.markStarted(this).then((isMarked) => {
      this.#isMarked ||= isMarked;
      return isMarked;
    });
  }

  onRepeatable(): void {
    this.#isMarked = false;
    this.#events.clearMark(this);
  }
}
