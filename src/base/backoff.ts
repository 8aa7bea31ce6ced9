/** Doubles with each failure, up to a cap. Half of it is random, so that failures that came together part. */
export function backoffMs(failures: number, firstMs: number, maxMs: number, random: () => number): number {
  return Math.min(maxMs, firstMs * 2 ** (failures - 1)) * (0.5 + random() / 2);
}
