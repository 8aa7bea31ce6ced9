import type { Stats, Totals } from '../metrics/index.js';
import { Chart, SHOWN_SECONDS } from './chart.js';
import { fill, find } from './dom.js';
import { compact, count, milliseconds } from './format.js';

const GAP_MS = 5000;

type Reading = Totals & { at: number };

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
  #readings: Reading[] = [];
  #readAt = Number.NEGATIVE_INFINITY;

  /** Whether the charts have missed something, as when the page is new or was out of sight. */
  get hasGap(): boolean {
    return performance.now() - this.#readAt > GAP_MS;
  }

  update({ history, ...stats }: Stats): void {
    fill(document, { queued: count(stats.queued), running: count(stats.running) });
    this.#readAt = performance.now();
    // The totals start again when the server does.
    const earlier = (history ?? this.#readings).filter(
      ({ at, timed }) => timed <= stats.timed && stats.at - at < SHOWN_SECONDS * 1000,
    );
    // A reading taken straight after a click is too close to the last to give a rate.
    this.#readings = [...earlier.filter(({ at }) => stats.at - at >= 500), stats];
    const steps = this.#readings.slice(1).map((after, at) => stepOf(this.#readings[at] as Reading, after));
    const times = this.#readings.slice(1).map(({ at }) => at / 1000);
    this.#throughput.draw([times, steps.map(({ ok }) => ok), steps.map(({ failed }) => failed)]);
    this.#latency.draw([times, steps.map(({ median }) => median), steps.map(({ p99 }) => p99)]);
    const last = steps.at(-1);
    if (!last) return;
    const { ok, failed, median, p99 } = last;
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

function stepOf(
  before: Reading,
  after: Reading,
): { ok: number; failed: number; median: number | null; p99: number | null } {
  const rateOf = (kind: 'succeeded' | 'failed'): number =>
    ((after[kind] - before[kind]) * 1000) / (after.at - before.at);
  return {
    ok: rateOf('succeeded'),
    failed: rateOf('failed'),
    median: quantileMs(before, after, 0.5),
    p99: quantileMs(before, after, 0.99),
  };
}

/** Estimated within a bucket, as Prometheus does. */
function quantileMs(before: Reading, after: Reading, share: number): number | null {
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
