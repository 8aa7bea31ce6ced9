// The stored jobs that are in memory. It hands them to the balancer, turns their outcomes into
// results, and lets them go once those are committed.
import { type Balancer, type BundleContents, CANCELLED } from '../../balancer/index.js';
import { type Clock, LinkedQueue } from '../../base/index.js';
import {
  detailed,
  type Job,
  type JobError,
  type JobSpec,
  jobOf,
  type Outcome,
  type Progress,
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
  type PostponedJob,
  pendingJobs,
  type Receipt,
  retryParcel,
  type Store,
  splitParcel,
} from '../../store/index.js';
import type { Findings } from '../reading/question.js';
import { Committer, type WeighedResult } from '../results/committer.js';
import type { Finisher } from './finisher.js';
import { type FlowCounts, type HeldBatch, HeldJob, HeldParcel, type JobEvents } from './held.js';

const INTERRUPTED: JobError = {
  code: 'interrupted',
  message:
    'The server stopped while this request may have been on its way. It is not idempotent, so it was not sent again.',
};

/** Of the window, for jobs that have started and now wait: for a retry, or for the host that they were sent on to. */
const WAITING_SHARE = 0.125;

/** A parcel may bring a flow and a host with it, which take the memory of this many jobs. */
export const PARCEL_WEIGHT = 4;

export interface WindowLimits {
  jobs: number;
  bytes: number;
}

export interface WindowEvents {
  /** It has no jobs left in memory. If some were withdrawn, the store should have it back. */
  onParcelClosed(held: HeldParcel): void;
  onCommitted(progress: BatchProgress[]): void;
  onPressure(): void;
  /** The batch's `finishing` has changed. */
  onFinishing(batch: HeldBatch): void;
  onError(error: unknown): void;
}

type HeldResult = (WeighedResult | PostponedJob) & { held: HeldParcel };

export class JobWindow {
  readonly limits: WindowLimits;
  readonly committer: Committer<HeldResult>;
  isDraining = false;
  readonly #balancer: Balancer;
  readonly #finisher: Finisher;
  readonly #events: WindowEvents;
  /** Not a Map, whose discarded tables would keep every finished parcel from being collected young. */
  readonly #parcels = new LinkedQueue<HeldParcel>();
  #jobs = 0;
  #bytes = 0;
  #inBalancer = 0;
  #underWay = 0;

  constructor(
    store: Store,
    balancer: Balancer,
    finisher: Finisher,
    clock: Clock,
    limits: WindowLimits,
    events: WindowEvents,
  ) {
    this.limits = limits;
    this.#balancer = balancer;
    this.#finisher = finisher;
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

  /** Jobs that have started cannot go back to the store, so a flow whose jobs start and then wait must not be fed. */
  isBackedUp(flow: FlowCounts): boolean {
    const waiting = this.#underWay - this.#balancer.tally.running;
    return flow.underWay >= MAX_PARCEL_JOBS && waiting > this.limits.jobs * WAITING_SHARE;
  }

  admit(parcel: Parcel, batch: HeldBatch, flow: FlowCounts | undefined): void {
    const jobs = pendingJobs(parcel);
    const held = new HeldParcel(parcel, batch, flow, jobs.length);
    this.#parcels.push(held.place);
    if (batch.parcels.size === 0) this.#bytes += batch.bytes;
    batch.parcels.add(held);
    this.#jobs += jobs.length;
    this.#bytes += parcel.jobs.length;
    flow?.parcels.add(held);
    const contents = this.#bundleOf(held, jobs);
    if (contents) {
      this.#countSubmitted(flow, contents.size);
      held.bundle = this.#balancer.submitBundle(contents);
    } else for (const stored of jobs) this.#admitAlone(held, stored);
  }

  cancel(batch: HeldBatch): void {
    this.#finisher.abandon(batch);
    for (const { bundle, jobs } of batch.parcels) {
      for (const job of jobs) job?.cancel();
      bundle?.cancel();
    }
  }

  /** Takes jobs out of the balancer without a result: those that have not started, or all. */
  withdraw(parcels: Iterable<HeldParcel>, which: 'unstarted' | 'all'): void {
    for (const held of parcels) {
      // A parcel only goes back with its last job, which may run for hours.
      if (which === 'unstarted' && held.jobs.some((job) => job?.hasStarted)) this.#splitOff(held);
      else withdrawFrom(held, which);
    }
  }

  /** Moves the unstarted jobs to a parcel of their own in the store. The old one is held until that is committed. */
  #splitOff(held: HeldParcel): void {
    const { parcel, hasWithdrawn } = held;
    const leaving: HeldJob[] = [];
    held.leaving = leaving;
    withdrawFrom(held, 'unstarted');
    held.leaving = undefined;
    held.hasWithdrawn = hasWithdrawn;
    if (leaving.length === 0) return;
    const stored = leaving.map((job) => job.stored);
    const draft = splitParcel(parcel, stored, leaving[0]?.job.settings.deadlineMs);
    held.open++;
    this.#jobs++;
    this.committer.add({ held, parcel, bit: stored.reduce((mask, { bit }) => mask | bit, 0), draft }, true);
  }

  /** None unless every job has the same options, and nothing to do but wait for the parcel's one host. */
  #bundleOf(held: HeldParcel, jobs: ParcelJob[]): BundleContents | undefined {
    const { parcel, batch, acceptedAt } = held;
    const [first] = jobs;
    if (!first || parcel.started & parcel.pending || batch.state === 'cancelled') return undefined;
    const options = optionsOf(first.spec);
    if (!jobs.every(({ spec }) => hasPlainUrl(spec) && optionsOf(spec) === options)) return undefined;
    const { target, settings } = jobOf(first.spec, batch.defaults);
    const onlyWaits = settings.deadlineMs === undefined && !settings.options.robots;
    if (!onlyWaits || !this.#balancer.poolNames.has(settings.pool)) return undefined;
    const jobAt = (position: number): HeldJob => {
      const stored = jobs[position] as ParcelJob;
      return new HeldJob(held, stored, jobOf(stored.spec, batch.defaults), this.#jobEvents);
    };
    const { group } = batch;
    return {
      size: jobs.length,
      target: targetOf(target as string),
      settings,
      acceptedAt,
      group,
      backlog: held.flow,
      jobAt,
    };
  }

  #admitAlone(held: HeldParcel, stored: ParcelJob): void {
    const { parcel, batch, flow } = held;
    const job = jobOf(stored.spec, batch.defaults);
    if (parcel.started & stored.bit)
      this.#record(held, stored, job, {
        ...unsentOutcome(job, INTERRUPTED),
        attempts: (job.progress?.attempts ?? 0) + 1,
      });
    else if (batch.state === 'cancelled') this.#record(held, stored, job, unsentOutcome(job, CANCELLED));
    else {
      const heldJob = new HeldJob(held, stored, job, this.#jobEvents);
      this.#countSubmitted(flow, 1);
      heldJob.listen(this.#balancer.submit(job, heldJob));
    }
  }

  #countSubmitted(flow: FlowCounts | undefined, jobs: number): void {
    this.#inBalancer += jobs;
    if (flow) flow.unstarted += jobs;
  }

  readonly #jobEvents: JobEvents = {
    onStart: ({ held: { flow } }) => {
      this.#underWay++;
      if (flow) flow.underWay++;
      this.#leftQueue(flow);
    },
    markStarted: (job) =>
      this.isDraining
        ? this.#holdOver(job)
        : this.committer.markStarted({ parcel: job.held.parcel, bit: job.stored.bit }),
    clearMark: ({ held: { parcel }, stored: { bit } }) => this.committer.clearMark({ parcel, bit }),
    destinationOf: (heldJob) => this.#finisher.destinationOf(heldJob),
    onEnd: (heldJob, outcome) => {
      const { held, stored, job, hasStarted, isWithdrawn } = heldJob;
      this.#inBalancer--;
      if (hasStarted) this.#ended(held.flow);
      else this.#leftQueue(held.flow);
      if (isWithdrawn) {
        held.leaving?.push(heldJob);
        this.#close(held);
      } else if (outcome.progress) this.#postpone(held, stored, job, outcome.progress);
      else if (this.#finisher.isNeeded(heldJob, outcome))
        this.#finish(heldJob, outcome).catch(this.#events.onError);
      else this.#record(held, stored, job, outcome);
    },
  };

  /** A request that the shutdown could cut off would end its job as interrupted, so the job waits for the next start. */
  async #holdOver(job: HeldJob): Promise<boolean> {
    // The balancer is in the middle of dispatching it.
    await Promise.resolve();
    job.withdraw();
    return false;
  }

  #leftQueue(flow: FlowCounts | undefined): void {
    if (!flow) return;
    flow.unstarted--;
    flow.onShrunk();
  }

  #ended(flow: FlowCounts | undefined): void {
    this.#underWay--;
    if (flow && flow.underWay-- === MAX_PARCEL_JOBS) flow.onShrunk();
  }

  async #finish(heldJob: HeldJob, outcome: Outcome): Promise<void> {
    const { held, stored, job, batch } = heldJob;
    const count = (jobs: number): void => {
      batch.finishing.jobs += jobs;
      batch.finishing.bytes += jobs * (outcome.response?.body?.json.length ?? 0);
      this.#events.onFinishing(batch);
    };
    count(1);
    const findings = await this.#finisher.finish(heldJob, outcome);
    count(-1);
    if (findings) {
      batch.total += findings.children?.length ?? 0;
      this.#record(held, stored, job, outcome, findings);
      return;
    }
    this.withdraw([held], 'unstarted');
    held.hasWithdrawn = true;
    this.#close(held);
  }

  #postpone(held: HeldParcel, { bit, index, spec }: ParcelJob, job: Job, progress: Progress): void {
    const { parcel } = held;
    const draft = retryParcel(
      parcel,
      index,
      { ...detailed(spec), progress },
      progress.retryMs,
      job.settings.deadlineMs,
    );
    this.committer.add({ held, parcel, bit, draft }, this.#inBalancer === 0);
  }

  #record(
    held: HeldParcel,
    { bit, index, spec }: ParcelJob,
    job: Job,
    outcome: Outcome,
    findings?: Findings,
  ): void {
    const { parcel } = held;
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
      status: outcome.response?.status,
      hasFile: outcome.response?.download !== undefined,
      spec,
      children: findings?.children,
      sources: findings?.sources,
      childBytes: findings?.children?.reduce((bytes, { json }) => bytes + json.length, 0) ?? 0,
    };
    this.committer.add(result, this.#inBalancer === 0);
  }

  #committed(results: HeldResult[], { progress, lost }: Receipt): void {
    for (const { held } of results) this.#close(held);
    if (lost.size > 0)
      this.withdraw(
        [...this.#parcels].filter(({ parcel }) => lost.has(parcel)),
        'all',
      );
    this.#events.onCommitted(progress);
  }

  #close(held: HeldParcel): void {
    const { parcel, batch, flow } = held;
    this.#jobs--;
    if (--held.open > 0) return;
    this.#bytes -= parcel.jobs.length;
    held.place.leave();
    batch.parcels.delete(held);
    flow?.parcels.delete(held);
    if (batch.parcels.size === 0) this.#bytes -= batch.bytes;
    flow?.onShrunk();
    this.#events.onParcelClosed(held);
  }
}

function withdrawFrom(held: HeldParcel, which: 'unstarted' | 'all'): void {
  for (const job of held.jobs) {
    if (job && !(job.hasStarted && which === 'unstarted')) job.withdraw();
  }
  if (!held.bundle?.size) return;
  held.hasWithdrawn = true;
  held.bundle.cancel();
}

/** One URL that has yet to be tried, without a password that would give it a quota of its own. */
function hasPlainUrl(spec: JobSpec): boolean {
  const target = typeof spec === 'string' ? spec : (spec.progress ?? spec.target);
  return typeof target === 'string' && (!target.includes('@') || targetOf(target).credentials === undefined);
}

function optionsOf(spec: JobSpec): string | undefined {
  return typeof spec === 'string' ? undefined : JSON.stringify(spec.options);
}
