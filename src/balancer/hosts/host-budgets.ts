// Caps on the extra requests that a host is sent.

const MAX_FAILED_RETRIES = 200;
const RETRY_SHARE = 0.1;

/** Only retries that fail are charged: those that succeed are what retries are for. */
export class RetryBudget {
  #balance = MAX_FAILED_RETRIES;

  get allowsRetry(): boolean {
    return this.#balance >= 1;
  }

  jobStarted(): void {
    this.#credit(RETRY_SHARE);
  }

  succeeded(): void {
    this.#credit(1);
  }

  retryFailed(): void {
    this.#balance = Math.max(0, this.#balance - 1);
  }

  #credit(amount: number): void {
    this.#balance = Math.min(MAX_FAILED_RETRIES, this.#balance + amount);
  }
}

/** Twenty jobs pay for one hedge, which makes 5%. */
const JOBS_PER_HEDGE = 20;
const MAX_SAVED_HEDGES = 20;

export class HedgeBudget {
  #jobs = 0;

  jobStarted(): void {
    this.#jobs = Math.min(MAX_SAVED_HEDGES * JOBS_PER_HEDGE, this.#jobs + 1);
  }

  /** Half the savings are kept for requests that are well overdue, which are the ones that make the tail. */
  trySpend(isWellOverdue: boolean): boolean {
    const needed = isWellOverdue ? 1 : MAX_SAVED_HEDGES / 2;
    if (this.#jobs < needed * JOBS_PER_HEDGE) return false;
    this.#jobs -= JOBS_PER_HEDGE;
    return true;
  }
}
