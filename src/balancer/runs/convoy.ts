// Jobs for one host that wait in its queue as one ticket. Each is only made when its turn comes:
// a job that is made early outlives a garbage collection, and is out of the cache when it runs.

import { Place } from '../../base/index.js';
import type { Job, JobError, Target } from '../../job/index.js';
import type { Host } from '../hosts/host.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { JobGroup, Ticket } from '../scheduling/host-queue.js';
import type { Permit } from '../scheduling/permit.js';
import type { Machinery } from './attempt.js';
import { JobRun, type Submission, type Tally } from './job-run.js';
import type { ReplyChannel } from './reply-channel.js';

export interface ConvoyMember extends Submission {
  /** It has one URL and no deadline, so nothing happens to it while it waits. */
  readonly job: Job;
  /** Given the job's own channel, before anything is sent on it. */
  listen(reply: ReplyChannel): void;
}

/** What a convoy's jobs have in common, and the way to each. */
export interface Manifest {
  readonly size: number;
  readonly target: Target;
  readonly pool: string;
  readonly acceptedAt: number;
  readonly group: JobGroup;
  member(position: number): ConvoyMember;
}

export class Convoy implements Ticket {
  readonly place: Place<Ticket> = new Place<Ticket>(this);
  readonly group: JobGroup;
  readonly acceptedAt: number;
  size: number;
  readonly #manifest: Manifest;
  readonly #pool: WorkerPool;
  readonly #host: Host;
  readonly #machinery: Machinery;
  readonly #tally: Tally;

  constructor(manifest: Manifest, pool: WorkerPool, machinery: Machinery, tally: Tally) {
    this.group = manifest.group;
    this.acceptedAt = manifest.acceptedAt;
    this.size = manifest.size;
    this.#manifest = manifest;
    this.#pool = pool;
    this.#host = machinery.hosts.attach(manifest.target, manifest.size);
    this.#machinery = machinery;
    this.#tally = tally;
    machinery.scheduler.enqueue(this, this.#host.queueFor(pool), false);
  }

  dispatch(permit: Permit): void {
    this.#makeNext().ticket.dispatch(permit);
  }

  refuse(error: JobError): void {
    while (this.size > 0) this.#makeNext().ticket.refuse(error);
  }

  /** Ends the jobs that still wait as `cancelled`. */
  cancel(): void {
    this.#machinery.scheduler.withdraw(this);
    while (this.size > 0) this.#makeNext().cancel();
  }

  #makeNext(): JobRun {
    const member = this.#manifest.member(this.#manifest.size - this.size--);
    const run = new JobRun(member.job, this.#pool, member, this.#machinery, this.#tally);
    member.listen(run.reply);
    run.startAtGate(this.#host);
    return run;
  }
}
