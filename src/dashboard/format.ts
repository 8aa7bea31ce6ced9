export function count(value: number): string {
  return Math.round(value).toLocaleString('en-US');
}

export function compact(value: number): string {
  return value.toLocaleString('en-US', { notation: 'compact', maximumFractionDigits: 1 });
}

export function milliseconds(ms: number): string {
  return ms < 1000
    ? `${Number(ms.toPrecision(ms < 10 ? 2 : 3))} ms`
    : `${Number((ms / 1000).toPrecision(2))} s`;
}

export function span(ms: number): string {
  const seconds = Math.max(1, Math.round(ms / 1000));
  if (seconds < 90) return `${seconds} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
