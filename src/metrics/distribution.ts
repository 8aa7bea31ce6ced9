import type { Metric, Registry } from 'prom-client';

type Labels = Record<string, string | number>;

/** The observations under one set of labels. */
export class Series {
  readonly labels: Labels;
  readonly #bounds: readonly number[];
  /** One more than there are bounds, for what lies above them all. */
  readonly #counts: number[];
  sum = 0;
  count = 0;

  constructor(bounds: readonly number[], labels: Labels) {
    this.labels = labels;
    this.#bounds = bounds;
    this.#counts = [0, ...bounds.map(() => 0)];
  }

  observe(value: number): void {
    let at = 0;
    while (at < this.#bounds.length && value > (this.#bounds[at] as number)) at++;
    (this.#counts[at] as number)++;
    this.sum += value;
    this.count++;
  }

  cumulative(): { upTo: number; count: number }[] {
    let count = 0;
    return this.#bounds.map((upTo, at) => {
      count += this.#counts[at] as number;
      return { upTo, count };
    });
  }
}

/** A histogram for the hot path: as with Tallies, prom-client sees the numbers only when it is scraped. */
export class Distribution {
  readonly #bounds: readonly number[];
  readonly #series = new Map<string, Series>();

  constructor(registry: Registry, name: string, help: string, bounds: readonly number[]) {
    const metric = { name, help, type: 'histogram' };
    const get = (): object => ({
      ...metric,
      values: [...this.#series.values()].flatMap((series) => samplesOf(name, series)),
    });
    this.#bounds = bounds;
    // A registry takes any object with a name and a `get`, though its types list only its own classes.
    registry.registerMetric({ ...metric, get } as unknown as Metric);
  }

  /** @param key Tells these labels from any others. */
  series(key = '', labels: Labels = {}): Series {
    let series = this.#series.get(key);
    if (!series) {
      series = new Series(this.#bounds, labels);
      this.#series.set(key, series);
    }
    return series;
  }
}

function samplesOf(name: string, series: Series): { metricName: string; labels: Labels; value: number }[] {
  const { labels, sum, count } = series;
  const buckets = [...series.cumulative(), { upTo: '+Inf', count }];
  return [
    ...buckets.map(({ upTo, count }) => ({
      metricName: `${name}_bucket`,
      labels: { le: upTo, ...labels },
      value: count,
    })),
    { metricName: `${name}_sum`, labels, value: sum },
    { metricName: `${name}_count`, labels, value: count },
  ];
}
