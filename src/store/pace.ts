/** A batch's recent rate: results, and the time they took, both fading with age. */
export type Pace = readonly [results: number, tookMs: number, at: number];

const FADE_MS = 30_000;

export function paceAfter(pace: Pace | undefined, results: number, now: number): Pace {
  if (!pace) return [0, 0, now];
  const elapsedMs = Math.max(0, now - pace[2]);
  const kept = Math.exp(-elapsedMs / FADE_MS);
  return [pace[0] * kept + results, pace[1] * kept + elapsedMs, now];
}

/** None until there have been two groups of results. */
export function timeFor(jobs: number, pace: Pace | undefined, now: number): number | undefined {
  return pace?.[0] ? Math.round((jobs * (pace[1] + Math.max(0, now - pace[2]))) / pace[0]) : undefined;
}
