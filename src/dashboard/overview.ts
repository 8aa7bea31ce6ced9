import type { Stats } from '../metrics/index.js';
import { Chart } from './chart.js';
import { fill, find } from './dom.js';
import { compact, count, milliseconds } from './format.js';

/** The figures and charts at the top, from the differences between one reading and the next. */
export class Overview {
  readonly #throughput = new Chart(
    find('#throughput'),
    [
      { label: 'ok', colour: '--ok', isFilled: true },
      { label: 'failed', colour: '--bad' },
    ],
    compact,
    'linear',
  );
  readonly #latency = new Chart(
    find('#latency'),
    [
      { label: 'median', colour: '--accent', isFilled: true },
      { label: 'p99', colour: '--warn' },
    ],
    milliseconds,
    'log',
  );
  #last: { stats: Stats; at: number } | undefined;

  update(stats: Stats): void {
    const at = performance.now() / 1000;
    const last = this.#last;
    fill(document, { queued: count(stats.queued), running: count(stats.running) });
    // A reading taken straight after a click is too close to the last to give a rate.
    if (last && at - last.at < 0.5) return;
    this.#last = { stats, at };
    // The totals start again when the server does.
    if (!last || stats.timed < last.stats.timed) return;
    const [ok, failed] = (['succeeded', 'failed'] as const).map(
      (kind) => (stats[kind] - last.stats[kind]) / (at - last.at),
    ) as [number, number];
    const [median = null, p99 = null] = [0.5, 0.99].map((share) => quantileMs(last.stats, stats, share));
    this.#throughput.add(at, [ok, failed]);
    this.#latency.add(at, [median, p99]);
    fill(document, {
      rate: count(ok + failed),
      'failure-share': ok + failed > 0 ? `${((100 * failed) / (ok + failed)).toFixed(1)}%` : '–',
      'ok-now': count(ok),
      'failed-now': count(failed),
      'median-now': median === null ? '–' : milliseconds(median),
      'p99-now': p99 === null ? '–' : milliseconds(p99),
    });
  }
}

/** Estimated within a bucket, as Prometheus does. */
function quantileMs(before: Stats, after: Stats, share: number): number | null {
  const rank = (after.timed - before.timed) * share;
  if (rank === 0) return null;
  let lower = { upTo: 0, jobs: 0 };
  for (const [at, { upTo, count: total }] of after.durations.entries()) {
    const jobs = total - (before.durations[at]?.count ?? 0);
    if (jobs >= rank)
      return 1000 * (lower.upTo + ((upTo - lower.upTo) * (rank - lower.jobs)) / (jobs - lower.jobs));
    lower = { upTo, jobs };
  }
  return 1000 * lower.upTo;
}
