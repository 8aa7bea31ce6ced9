// Jobs for one host that wait in their flow as one ticket. Each is only made when its turn comes:
// a job that is made early outlives a garbage collection, and is out of the cache when it runs.

import { Place } from '../../base/index.js';
import type { Job, JobError, Settings, Target } from '../../job/index.js';
import type { Host } from '../hosts/host.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { Group, Ticket } from '../scheduling/flow.js';
import type { Permit } from '../scheduling/permit.js';
import type { RunContext, Submission } from './context.js';
import { JobRun } from './job-run.js';
import type { ReplyChannel } from './reply-channel.js';

export interface BundledJob extends Submission {
  /** It has one URL and no deadline, so nothing happens to it while it waits. */
  readonly job: Job;
  /** Given the job's own channel, before anything is sent on it. */
  listen(reply: ReplyChannel): void;
}

/** What a bundle's jobs have in common, and the way to each. */
export interface BundleContents extends Submission {
  readonly size: number;
  readonly target: Target;
  readonly settings: Settings;
  readonly group: Group;
  jobAt(position: number): BundledJob;
}

export class Bundle implements Ticket {
  readonly place: Place<Ticket> = new Place<Ticket>(this);
  readonly acceptedAt: number;
  readonly settings: Settings;
  readonly backlog: Ticket['backlog'];
  readonly credential: string;
  readonly isUnderWay = false;
  readonly avoids = undefined;
  size: number;
  readonly #contents: BundleContents;
  readonly #pool: WorkerPool;
  readonly #host: Host;
  readonly #context: RunContext;

  constructor(contents: BundleContents, pool: WorkerPool, context: RunContext) {
    this.acceptedAt = contents.acceptedAt;
    this.settings = contents.settings;
    this.credential = contents.settings.credential;
    this.backlog = contents.backlog;
    this.size = contents.size;
    this.#contents = contents;
    this.#pool = pool;
    this.#host = context.hosts.attach(contents.target, contents.size);
    this.#context = context;
    context.scheduler.enqueue(this, contents.group, this.#host, pool, false);
  }

  dispatch(permit: Permit): void {
    this.#makeNext().ticket.dispatch(permit);
  }

  refuse(error: JobError): void {
    while (this.size > 0) this.#makeNext().ticket.refuse(error);
  }

  /** Ends the jobs that still wait as `cancelled`. */
  cancel(): void {
    this.#context.scheduler.withdraw(this);
    while (this.size > 0) this.#makeNext().cancel();
  }

  #makeNext(): JobRun {
    const next = this.#contents.jobAt(this.#contents.size - this.size--);
    const run = new JobRun(next.job, this.#pool, next, this.#context);
    next.listen(run.reply);
    run.startAtGate(this.#host);
    return run;
  }
}
