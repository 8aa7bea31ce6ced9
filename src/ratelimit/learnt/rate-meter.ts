/** How often something has been happening, by the busier of this second and the last. */
export class RateMeter {
  #secondStart = Number.NEGATIVE_INFINITY;
  #thisSecond = 0;
  #lastSecond = 0;

  count(now: number): void {
    const elapsed = now - this.#secondStart;
    if (elapsed >= 1000) {
      this.#lastSecond = elapsed < 2000 ? this.#thisSecond : 0;
      this.#thisSecond = 0;
      this.#secondStart = now;
    }
    this.#thisSecond++;
  }

  get perSecond(): number {
    return Math.max(this.#thisSecond, this.#lastSecond);
  }
}
