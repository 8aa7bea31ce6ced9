/** How long a silent node of a cluster keeps its slots of a limit. */
export const SLOT_HOLD_MS = 10_000;

/** Within bounds that no clock can tell from what lies beyond them, where a bucket's times would overflow. */
export function perSecond(rate: number, periodMs: number): number {
  return rate && Math.min(1e12, Math.max(1e-9, (rate * 1000) / periodMs));
}

/** The burst of a rule that names none: one second's worth, and at least 1. */
export function defaultBurst(ratePerSecond: number): number {
  return Math.max(1, Math.floor(ratePerSecond));
}
