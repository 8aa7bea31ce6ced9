import { type Clock, Routine } from '../base/index.js';

const EVERY_MS = 5000;
const KEPT_MS = 15 * 60_000;

/** Readings of the last 15 minutes, so that a dashboard opens with its charts drawn. */
export class History<Reading> {
  readonly readings: (Reading & { at: number })[] = [];
  readonly #routine: Routine;

  constructor(clock: Clock, read: () => Reading, onError: (error: unknown) => void) {
    const take = async (): Promise<number> => {
      if (this.readings.push({ ...read(), at: clock.wall() }) > KEPT_MS / EVERY_MS + 1) this.readings.shift();
      return EVERY_MS;
    };
    this.#routine = new Routine(clock, take, onError);
    this.#routine.wake();
  }

  stop(): Promise<void> {
    return this.#routine.stop();
  }
}
