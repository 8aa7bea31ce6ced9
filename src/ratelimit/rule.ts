import { defaultBurst, perSecond, type Rule, type RuleSettings } from '../job/index.js';

const JITTER_SECONDS = 0.02;

export function completeRule(
  { rate: written, periodMs = 1000, burst, concurrency }: RuleSettings,
  base: Rule,
): Rule {
  const rate = written === undefined ? undefined : perSecond(written, periodMs);
  return {
    rate: rate ?? base.rate,
    burst: burst ?? (rate === undefined ? base.burst : defaultBurst(rate)),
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
