const MAX_SAMPLES = 200;
const MIN_SAMPLES = 20;

export class LatencyWindow {
  readonly #samples: number[] = [];
  #recorded = 0;
  #p95: number | undefined;
  #p95AsOf = 0;

  record(latencyMs: number): void {
    this.#samples[this.#recorded++ % MAX_SAMPLES] = latencyMs;
  }

  /** Undefined until there are enough samples to mean anything. */
  get p95(): number | undefined {
    if (this.#recorded - this.#p95AsOf >= MIN_SAMPLES) {
      const sorted = Float64Array.from(this.#samples).sort();
      this.#p95 = sorted[Math.ceil(sorted.length * 0.95) - 1];
      this.#p95AsOf = this.#recorded;
    }
    return this.#p95;
  }
}
