export interface Claim {
  readonly bytes: number;
  readonly onGranted: () => void;
}

/**
 * Memory for large bodies. A body claims all it could need before it grows large, so one that has
 * been let in never waits again, and bodies cannot deadlock on one another.
 */
export class BodyBudget {
  readonly #limit: number;
  readonly #waiting = new Set<Claim>();
  readonly #granted = new Set<Claim>();
  #used = 0;
  #held = false;

  constructor(limit: number) {
    this.#limit = limit;
  }

  request(claim: Claim): void {
    this.#waiting.add(claim);
    this.#grant();
  }

  /** Ends a claim, granted or not. */
  release(claim: Claim): void {
    this.#waiting.delete(claim);
    if (this.#granted.delete(claim)) this.#used -= claim.bytes;
    this.#grant();
  }

  hold(held: boolean): void {
    this.#held = held;
    this.#grant();
  }

  #grant(): void {
    for (const claim of this.#waiting) {
      // A body larger than the whole budget goes alone.
      if (this.#held || (this.#used > 0 && this.#used + claim.bytes > this.#limit)) return;
      this.#waiting.delete(claim);
      this.#granted.add(claim);
      this.#used += claim.bytes;
      claim.onGranted();
    }
  }
}
