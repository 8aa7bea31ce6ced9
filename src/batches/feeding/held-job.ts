import type { ConvoyMember, JobGroup, ReplyChannel } from '../../balancer/index.js';
import type { Job, Outcome } from '../../job/index.js';
import type { ParcelJob } from '../../store/index.js';
import type { HeldParcel } from './held.js';

export interface JobEvents {
  /** A promise holds the job's first request back until it resolves. */
  onStart(job: HeldJob): Promise<void> | undefined;
  onEnd(job: HeldJob, outcome: Outcome): void;
}

/** A stored job while the balancer has it. */
export class HeldJob implements ConvoyMember {
  readonly held: HeldParcel;
  readonly stored: ParcelJob;
  readonly job: Job;
  hasStarted = false;
  /** It goes back to the store without a result. */
  isWithdrawn: boolean;
  readonly #events: JobEvents;
  #reply: ReplyChannel | undefined;

  constructor(held: HeldParcel, stored: ParcelJob, job: Job, events: JobEvents) {
    this.held = held;
    this.stored = stored;
    this.job = job;
    this.isWithdrawn = held.hasWithdrawn;
    this.#events = events;
  }

  get acceptedAt(): number {
    return this.held.acceptedAt;
  }

  get group(): JobGroup {
    return this.held.batch.group;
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

  onFirstRequest(): Promise<void> | undefined {
    this.hasStarted = true;
    return this.#events.onStart(this);
  }
}
