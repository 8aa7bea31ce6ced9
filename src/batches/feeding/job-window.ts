// The stored jobs that are in memory. It hands them to the balancer, turns their outcomes into
// results, and lets them go once those are committed.
import { type Balancer, CANCELLED, type Manifest } from '../../balancer/index.js';
import type { Clock } from '../../base/index.js';
import {
  type Job,
  type JobError,
  jobOf,
  type Outcome,
  resultLine,
  sizeOf,
  targetOf,
  unsentOutcome,
} from '../../job/index.js';
import {
  type BatchProgress,
  MAX_PARCEL_JOBS,
  type Parcel,
  type ParcelJob,
  pendingJobs,
  type Receipt,
  type Store,
} from '../../store/index.js';
import { expand } from '../chains/chains.js';
import { Committer, type WeighedResult } from '../results/committer.js';
import type { HeldBatch, HeldParcel, Lane } from './held.js';
import { HeldJob, type JobEvents } from './held-job.js';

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
    const held: HeldParcel = {
      parcel,
      batch,
      lane,
      acceptedAt: batch.createdAt + parcel.addedMs,
      jobs: new Array(jobs.length),
      convoy: undefined,
      open: jobs.length,
      hasWithdrawn: false,
    };
    this.#parcels.set(parcel, held);
    batch.parcels.add(held);
    this.#jobs += jobs.length;
    this.#bytes += parcel.jobs.length;
    if (lane) {
      lane.parcels.add(held);
      lane.held += jobs.length;
    }
    const manifest = this.#manifestOf(held, jobs);
    if (manifest) {
      this.#countSubmitted(lane, manifest.size);
      held.convoy = this.#balancer.submitConvoy(manifest);
    } else for (const stored of jobs) this.#admitAlone(held, stored);
  }

  cancel(batch: HeldBatch): void {
    for (const { convoy, jobs } of batch.parcels) {
      for (const job of jobs) job?.cancel();
      convoy?.cancel();
    }
  }

  /** Takes jobs out of the balancer without a result: those that have not started, or all. */
  withdraw(parcels: Iterable<HeldParcel>, which: 'unstarted' | 'all'): void {
    for (const held of parcels) {
      for (const job of held.jobs) {
        if (!job || (job.hasStarted && which === 'unstarted')) continue;
        job.isWithdrawn = true;
        held.hasWithdrawn = true;
        job.cancel();
      }
      if (!held.convoy?.size) continue;
      held.hasWithdrawn = true;
      held.convoy.cancel();
    }
  }

  /** None unless every job has nothing to do but wait for the parcel's one host. */
  #manifestOf(held: HeldParcel, jobs: ParcelJob[]): Manifest | undefined {
    const { parcel, batch, acceptedAt } = held;
    const [first] = jobs;
    if (!first || parcel.started & parcel.pending || batch.state === 'cancelled') return undefined;
    if (!jobs.every(({ spec }) => typeof spec === 'string' || typeof spec.target === 'string'))
      return undefined;
    const { target, settings } = jobOf(first.spec, batch.defaults);
    if (settings.deadlineMs !== undefined || !this.#balancer.poolNames.has(settings.pool)) return undefined;
    const member = (position: number): HeldJob => {
      const stored = jobs[position] as ParcelJob;
      return new HeldJob(held, stored, jobOf(stored.spec, batch.defaults), this.#jobEvents);
    };
    const { group } = batch;
    return {
      size: jobs.length,
      target: targetOf(target as string),
      pool: settings.pool,
      acceptedAt,
      group,
      member,
    };
  }

  #admitAlone(held: HeldParcel, stored: ParcelJob): void {
    const { parcel, batch, lane } = held;
    const job = jobOf(stored.spec, batch.defaults);
    if (parcel.started & stored.bit)
      this.#record(held, stored, job, { ...unsentOutcome(job, INTERRUPTED), attempts: 1 });
    else if (batch.state === 'cancelled') this.#record(held, stored, job, unsentOutcome(job, CANCELLED));
    else {
      const heldJob = new HeldJob(held, stored, job, this.#jobEvents);
      this.#countSubmitted(lane, 1);
      heldJob.listen(this.#balancer.submit(job, heldJob));
    }
  }

  #countSubmitted(lane: Lane | undefined, jobs: number): void {
    this.#inBalancer += jobs;
    if (lane) lane.unstarted += jobs;
  }

  readonly #jobEvents: JobEvents = {
    onStart: ({ held: { parcel, lane }, stored: { bit }, job }) => {
      this.#underWay++;
      if (lane) lane.underWay++;
      this.#leftQueue(lane);
      return job.settings.idempotent ? undefined : this.committer.markStarted({ parcel, bit });
    },
    onEnd: ({ held, stored, job, hasStarted, isWithdrawn }, outcome) => {
      this.#inBalancer--;
      if (hasStarted) this.#ended(held.lane);
      else this.#leftQueue(held.lane);
      if (isWithdrawn) this.#close(held);
      else this.#record(held, stored, job, outcome);
    },
  };

  #leftQueue(lane: Lane | undefined): void {
    if (lane && --lane.unstarted <= lane.lowWater) this.#events.onLaneShrunk(lane);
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
