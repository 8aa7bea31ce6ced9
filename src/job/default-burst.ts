/** The burst of a rule that names none: one second's worth, and at least 1. */
export function defaultBurst(perSecond: number): number {
  return Math.max(1, Math.floor(perSecond));
}
