let last = { time: Number.NaN, text: '' };

/** A busy server writes the same millisecond many times over, and formatting one is slow. */
export function isoTime(time: number): string {
  if (time !== last.time) last = { time, text: new Date(time).toISOString() };
  return last.text;
}
