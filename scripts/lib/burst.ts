/** The most requests in any window, less what the rate allows in it. A bucket keeps this at or under its burst. */
export function burstOf(timesMs: readonly number[], rate: number): number {
  let worst = 0;
  let run = 0;
  let previous = Number.NEGATIVE_INFINITY;
  for (const time of [...timesMs].sort((a, b) => a - b)) {
    run = Math.max(0, run - (rate * (time - previous)) / 1000) + 1;
    worst = Math.max(worst, run);
    previous = time;
  }
  return Math.round(worst * 1e6) / 1e6;
}
