import type { Outcome } from '../../job/index.js';

/** One job's own way back. It settles once, and sending never waits for a receiver. */
export class ReplyChannel {
  /** Until it has ended. */
  #job: { cancel(): void } | undefined;
  #outcome: Outcome | undefined;
  #receiver: ((outcome: Outcome) => void) | undefined;

  constructor(job: { cancel(): void }) {
    this.#job = job;
  }

  get settled(): boolean {
    return this.#job === undefined;
  }

  send(outcome: Outcome): void {
    if (this.settled) return;
    const receiver = this.#receiver;
    // A channel may be kept long after it settles, and must not keep a response in memory with it.
    this.#job = undefined;
    this.#receiver = undefined;
    if (receiver) receiver(outcome);
    else this.#outcome = outcome;
  }

  /** Calls the receiver with the outcome: at once, if it is already here. */
  receive(receiver: (outcome: Outcome) => void): void {
    if (this.#outcome) receiver(this.#outcome);
    else this.#receiver = receiver;
  }

  /** Ends the job as `cancelled`, unless it has ended already. */
  cancel(): void {
    this.#job?.cancel();
  }
}
