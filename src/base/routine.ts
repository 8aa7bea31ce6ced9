import type { Clock } from './clock.js';
import type { Timer } from './timer-heap.js';

const AFTER_ERROR_MS = 500;

/** Background work that never overlaps itself, and leaves the event loop a turn between runs. */
export class Routine {
  readonly #clock: Clock;
  readonly #work: () => Promise<number>;
  readonly #onError: (error: unknown) => void;
  #timer: Timer | undefined;
  #running: Promise<void> | undefined;
  #isWanted = false;
  #isStopped = false;

  /** @param work Returns the milliseconds until it should run again, unless it is woken sooner. */
  constructor(clock: Clock, work: () => Promise<number>, onError: (error: unknown) => void) {
    this.#clock = clock;
    this.#work = work;
    this.#onError = onError;
  }

  wake(): void {
    this.#isWanted = true;
    if (!this.#isStopped) this.#running ??= this.#run();
  }

  wakeWithin(delayMs: number): void {
    const at = this.#clock.now() + delayMs;
    if (this.#isStopped || (this.#timer?.isPending && this.#timer.at <= at)) return;
    this.#timer?.cancel();
    this.#timer = this.#clock.at(at, () => this.wake());
  }

  /** Resolves once the run under way, if any, has ended. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    this.#timer?.cancel();
    await this.#running;
  }

  async #run(): Promise<void> {
    while (this.#isWanted) {
      await new Promise(setImmediate);
      if (this.#isStopped) break;
      this.#isWanted = false;
      this.#timer?.cancel();
      const delayMs = await this.#work().catch((error: unknown) => {
        this.#onError(error);
        this.#isWanted = false;
        return AFTER_ERROR_MS;
      });
      if (delayMs <= 0) this.#isWanted = true;
      else if (Number.isFinite(delayMs)) this.wakeWithin(delayMs);
    }
    this.#running = undefined;
  }
}
