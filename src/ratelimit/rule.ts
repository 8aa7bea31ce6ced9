export interface Rule {
  /** Requests a second; 0 is no limit. */
  rate: number;
  burst: number;
  /** Requests at a time; 0 is no limit. */
  concurrency: number;
}

const JITTER_SECONDS = 0.02;

export function completeRule({ rate, burst, concurrency }: Partial<Rule>, base: Rule): Rule {
  return {
    rate: rate ?? base.rate,
    burst: burst ?? (rate === undefined ? base.burst : Math.max(1, Math.floor(rate))),
    concurrency: concurrency ?? base.concurrency,
  };
}

/**
 * Requests do not all take equally long to arrive, so a bucket that is used to the last token looks
 * overdrawn from the host's side. A large one keeps back a fiftieth, and at most 20 ms' worth.
 */
export function usableBurst({ rate, burst }: Rule): number {
  return burst - Math.floor(Math.min(burst, rate) * JITTER_SECONDS);
}
