// The stored jobs that are in memory. It hands them to the balancer, turns their outcomes into
// results, and lets them go once those are committed.
import type { Balancer } from '../balancer/balancer.js';
import type { Clock } from '../balancer/clock.js';
import { CANCELLED } from '../balancer/job-run.js';
import type { JobError } from '../job/errors.js';
import { type Job, jobOf } from '../job/job.js';
import { type Outcome, unsentOutcome } from '../job/outcome.js';
import { resultLine, sizeOf } from '../job/result-line.js';
import { MAX_PARCEL_JOBS, type Parcel, type ParcelJob, pendingJobs } from '../store/parcel.js';
import type { BatchProgress, Receipt, Store } from '../store/store.js';
import { expand } from './chains.js';
import { Committer, type WeighedResult } from './committer.js';
import type { HeldBatch, HeldJob, HeldParcel, Lane } from './held.js';

const INTERRUPTED: JobError = {
  code: 'interrupted',
  message:
    'The server stopped while this request may have been on its way. It is not idempotent, so it was not sent again.',
};

/** Of the window, for jobs that have started and now wait: for a retry, or for the host that they were sent on to. */
const WAITING_SHARE = 0.125;

/** A parcel may bring a lane and a host with it, which take the memory of this many jobs. */
const PARCEL_WEIGHT = 3;

export interface WindowLimits {
  jobs: number;
  bytes: number;
}

export interface WindowEvents {
  /** The lane has fewer jobs waiting, or fewer in all. */
  onLaneShrunk(lane: Lane): void;
  /** Some of its jobs were withdrawn and the rest are done, so the store should have it back. */
  onParcelReturned(held: HeldParcel): void;
  onCommitted(progress: BatchProgress[]): void;
  onPressure(): void;
  onError(error: unknown): void;
}

interface HeldResult extends WeighedResult {
  held: HeldParcel;
}

export class JobWindow {
  readonly limits: WindowLimits;
  readonly committer: Committer<HeldResult>;
  readonly #balancer: Balancer;
  readonly #events: WindowEvents;
  readonly #parcels = new Map<Parcel, HeldParcel>();
  #jobs = 0;
  #bytes = 0;
  #inBalancer = 0;
  #underWay = 0;

  constructor(store: Store, balancer: Balancer, clock: Clock, limits: WindowLimits, events: WindowEvents) {
    this.limits = limits;
    this.#balancer = balancer;
    this.#events = events;
    this.committer = new Committer(store, clock, {
      onCommitted: (results, receipt) => this.#committed(results, receipt),
      onBacklog: (bytes) => balancer.countUndelivered(bytes),
      onPressure: events.onPressure,
      onError: events.onError,
    });
  }

  get size(): number {
    return this.#jobs;
  }

  /** 1 is full. */
  get fullness(): number {
    const jobs = Math.max(this.#jobs, this.#parcels.size * PARCEL_WEIGHT);
    return Math.max(jobs / this.limits.jobs, this.#bytes / this.limits.bytes);
  }

  /** Jobs that have started cannot go back to the store, so a lane whose jobs start and then wait must not be fed. */
  isBackedUp(lane: Lane): boolean {
    const waiting = this.#underWay - this.#balancer.tally.running;
    return lane.underWay >= MAX_PARCEL_JOBS && waiting > this.limits.jobs * WAITING_SHARE;
  }

  admit(parcel: Parcel, batch: HeldBatch, lane: Lane | undefined): void {
    const jobs = pendingJobs(parcel);
    const held: HeldParcel = { parcel, batch, lane, jobs: [], open: jobs.length, hasWithdrawn: false };
    this.#parcels.set(parcel, held);
    batch.parcels.add(held);
    this.#jobs += jobs.length;
    this.#bytes += parcel.jobs.length;
    if (lane) {
      lane.parcels.add(held);
      lane.held += jobs.length;
    }
    for (const stored of jobs) {
      const job = jobOf(stored.spec, batch.defaults);
      if (parcel.started & stored.bit)
        this.#record(held, stored, job, { ...unsentOutcome(job, INTERRUPTED), attempts: 1 });
      else if (batch.state === 'cancelled') this.#record(held, stored, job, unsentOutcome(job, CANCELLED));
      else this.#submit(held, stored, job);
    }
  }

  cancel(batch: HeldBatch): void {
    for (const { jobs } of batch.parcels) for (const { reply } of jobs) reply.cancel();
  }

  /** Takes jobs out of the balancer without a result: those that have not started, or all. */
  withdraw(parcels: Iterable<HeldParcel>, which: 'unstarted' | 'all'): void {
    for (const held of parcels) {
      for (const job of held.jobs) {
        if (job.reply.settled || (job.hasStarted && which === 'unstarted')) continue;
        job.isWithdrawn = true;
        held.hasWithdrawn = true;
        job.reply.cancel();
      }
    }
  }

  #submit(held: HeldParcel, stored: ParcelJob, job: Job): void {
    const { parcel, batch, lane } = held;
    const leaveQueue = (): void => {
      heldJob.hasStarted = true;
      if (lane && --lane.unstarted <= lane.lowWater) this.#events.onLaneShrunk(lane);
    };
    const reply = this.#balancer.submit(job, {
      acceptedAt: batch.createdAt + parcel.addedMs,
      group: batch.group,
      onFirstRequest: () => {
        this.#underWay++;
        if (lane) lane.underWay++;
        leaveQueue();
        return job.settings.idempotent ? undefined : this.committer.markStarted({ parcel, bit: stored.bit });
      },
    });
    const heldJob: HeldJob = { reply, hasStarted: false, isWithdrawn: false };
    held.jobs.push(heldJob);
    this.#inBalancer++;
    if (lane) lane.unstarted++;
    reply.receive((outcome) => {
      this.#inBalancer--;
      if (heldJob.hasStarted) this.#ended(lane);
      else leaveQueue();
      if (heldJob.isWithdrawn) this.#close(held);
      else this.#record(held, stored, job, outcome);
    });
  }

  #ended(lane: Lane | undefined): void {
    this.#underWay--;
    if (lane && lane.underWay-- === MAX_PARCEL_JOBS) this.#events.onLaneShrunk(lane);
  }

  #record(held: HeldParcel, { bit, index, spec }: ParcelJob, job: Job, outcome: Outcome): void {
    const { parcel, batch } = held;
    const chain =
      job.settings.chains && !outcome.error ? expand(job, index, outcome, batch.total) : undefined;
    if (chain) {
      outcome.error = chain.error;
      batch.total += chain.children?.length ?? 0;
    }
    const line = resultLine(job, outcome, index);
    const { pool } = job.settings;
    const result = {
      held,
      parcel,
      bit,
      index,
      pool,
      line,
      size: sizeOf(line),
      compressed: outcome.response?.body?.compressed,
      code: outcome.error?.code,
      spec,
      children: chain?.children,
      childBytes: chain?.bytes ?? 0,
    };
    this.committer.add(result, this.#inBalancer === 0);
  }

  #committed(results: HeldResult[], { progress, lost }: Receipt): void {
    for (const { held } of results) this.#close(held);
    this.withdraw(
      [...lost].flatMap((parcel) => this.#parcels.get(parcel) ?? []),
      'all',
    );
    this.#events.onCommitted(progress);
  }

  #close(held: HeldParcel): void {
    const { parcel, batch, lane } = held;
    this.#jobs--;
    if (lane) lane.held--;
    if (--held.open > 0) return;
    this.#bytes -= parcel.jobs.length;
    this.#parcels.delete(parcel);
    batch.parcels.delete(held);
    lane?.parcels.delete(held);
    if (held.hasWithdrawn) this.#events.onParcelReturned(held);
    if (lane) this.#events.onLaneShrunk(lane);
  }
}
