import type UPlot from 'uplot';

declare const uPlot: typeof UPlot;

const SHOWN_SECONDS = 60;
const HEIGHT = 170;

const LINEAR: UPlot.Scale = { range: (_plot, _min, max) => [0, (max || 10) * 1.1] };
/** So that a median of milliseconds and a p99 of seconds can both be read. */
const LOGARITHMIC: UPlot.Scale = {
  distr: 3,
  range: (_plot, min, max) => [
    10 ** Math.floor(Math.log10(min || 1)),
    10 ** Math.floor(Math.log10(max || 100) + 1),
  ],
};

function powersOfTen(min: number, max: number): number[] {
  return Array.from({ length: Math.round(Math.log10(max / min)) + 1 }, (_, power) => min * 10 ** power);
}

export interface Line {
  label: string;
  /** A CSS custom property, read at each draw so that it follows the colour scheme. */
  colour: string;
  isFilled?: boolean;
}

/** The last minute of a few values. */
export class Chart {
  readonly #plot: UPlot;
  readonly #data: [number[], ...(number | null)[][]];

  constructor(
    container: HTMLElement,
    lines: readonly Line[],
    format: (value: number) => string,
    scale: 'linear' | 'log',
  ) {
    const colour = (name: string): string => getComputedStyle(container).getPropertyValue(name).trim();
    const axis = {
      stroke: () => colour('--muted'),
      font: `11px ${getComputedStyle(container).fontFamily}`,
      ticks: { show: false },
    };
    this.#data = [[], ...lines.map(() => [])];
    const options: UPlot.Options = {
      width: container.clientWidth,
      height: HEIGHT,
      padding: [10, 14, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: {
        x: { time: false, range: (_plot, _min, max) => [max - SHOWN_SECONDS, max] },
        y: scale === 'log' ? LOGARITHMIC : LINEAR,
      },
      axes: [
        {
          ...axis,
          size: 26,
          grid: { show: false },
          splits: (_plot, _axis, _min, max) => [60, 45, 30, 15, 0].map((ago) => max - ago),
          values: () => ['60 s ago', '45 s', '30 s', '15 s', 'now'],
        },
        {
          ...axis,
          size: 52,
          ...(scale === 'log' && {
            splits: (_plot, _axis, min, max) => powersOfTen(min, max),
            filter: (_plot, ticks) => ticks,
          }),
          grid: { stroke: () => colour('--line'), width: 1 },
          values: (_plot, ticks) => ticks.map(format),
        },
      ],
      series: [
        {},
        ...lines.map((line) => ({
          label: line.label,
          width: 2,
          points: { show: false },
          stroke: () => colour(line.colour),
          fill: line.isFilled ? () => `${colour(line.colour)}22` : undefined,
        })),
      ],
    };
    this.#plot = new uPlot(options, this.#data, container);
    new ResizeObserver(() => this.#plot.setSize({ width: container.clientWidth, height: HEIGHT })).observe(
      container,
    );
  }

  add(seconds: number, values: readonly (number | null)[]): void {
    const [times, ...lines] = this.#data;
    times.push(seconds);
    for (const [at, line] of lines.entries()) line.push(values[at] ?? null);
    while ((times[1] ?? seconds) < seconds - SHOWN_SECONDS) for (const column of this.#data) column.shift();
    this.#plot.setData(this.#data);
  }
}
