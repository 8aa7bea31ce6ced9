import type UPlot from 'uplot';
import { span } from './format.js';

declare const uPlot: typeof UPlot;

export const SHOWN_SECONDS = 900;
/** A server that has just started has less to show. */
const SPANS = [60, 180, 360];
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

/** The last 15 minutes of a few values. */
export class Chart {
  readonly #plot: UPlot;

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
    const options: UPlot.Options = {
      width: container.clientWidth,
      height: HEIGHT,
      padding: [10, 14, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: {
        x: {
          time: false,
          range: (_plot, min, max) => [
            max - (SPANS.find((seconds) => seconds >= max - min) ?? SHOWN_SECONDS),
            max,
          ],
        },
        y: scale === 'log' ? LOGARITHMIC : LINEAR,
      },
      axes: [
        {
          ...axis,
          size: 26,
          grid: { show: false },
          splits: (_plot, _axis, min, max) => [0, 1, 2, 3].map((third) => min + (third * (max - min)) / 3),
          values: (_plot, ticks) =>
            ticks.map((tick, at) => (at === 3 ? 'now' : `${span(((ticks[3] ?? 0) - tick) * 1000)} ago`)),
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
          width: 1.5,
          points: { show: false },
          stroke: () => colour(line.colour),
          fill: line.isFilled ? () => `${colour(line.colour)}22` : undefined,
        })),
      ],
    };
    this.#plot = new uPlot(options, [[], ...lines.map(() => [])], container);
    new ResizeObserver(() => this.#plot.setSize({ width: container.clientWidth, height: HEIGHT })).observe(
      container,
    );
  }

  /** The times in seconds, and then each line's values. */
  draw(data: [number[], ...(number | null)[][]]): void {
    this.#plot.setData(data);
  }
}
