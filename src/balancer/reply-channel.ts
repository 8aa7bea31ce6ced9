import type { Outcome } from '../job/outcome.js';

/** One job's own way back. It settles once, and sending never waits for a receiver. */
export class ReplyChannel {
  readonly #job: { cancel(): void };
  #outcome: Outcome | undefined;
  #receiver: ((outcome: Outcome) => void) | undefined;
  #settled = false;

  constructor(job: { cancel(): void }) {
    this.#job = job;
  }

  get settled(): boolean {
    return this.#settled;
  }

  send(outcome: Outcome): void {
    if (this.#settled) return;
    this.#settled = true;
    if (this.#receiver) this.#receiver(outcome);
    else this.#outcome = outcome;
  }

  /** Calls the receiver with the outcome: at once, if it is already here. */
  receive(receiver: (outcome: Outcome) => void): void {
    if (this.#outcome) receiver(this.#outcome);
    else this.#receiver = receiver;
  }

  /** Ends the job as `cancelled`, unless it has ended already. */
  cancel(): void {
    if (!this.#settled) this.#job.cancel();
  }
}
