export interface Limit {
  /** Requests a second; 0 is no limit. */
  rate: number;
  burst: number;
  /** Requests at a time; 0 is no limit. */
  concurrency: number;
}

const JITTER_SECONDS = 0.02;

/**
 * Requests do not all take equally long to arrive, so a bucket that is used to the last token looks
 * overdrawn from the host's side. A large one keeps back a fiftieth, and at most 20 ms' worth.
 */
export function usableBurst({ rate, burst }: Pick<Limit, 'rate' | 'burst'>): number {
  return burst - Math.floor(Math.min(burst, rate) * JITTER_SECONDS);
}

/**
 * A supply of request tokens. A token is taken at dispatch and spent when its request is written.
 * Were it spent at once, requests that wait for a connection would reach the host in a bunch with
 * those sent after them.
 */
export interface Tokens {
  /** When the next token can be taken. Infinity means that an event, not time, will bring one. */
  readyAt(now: number): number;
  take(): void;
  spend(now: number): void;
  /** Gives back a token whose request never reached the network. */
  refund(): void;
  /** Whether forgetting this supply and starting a new one would break no limit. */
  isFull(now: number): boolean;
}

/** A cap on the requests that run at a time. */
export interface Slots {
  hasFree(now: number): boolean;
  take(): void;
  release(): void;
  /** Whether it holds nothing that has yet to be given back. */
  isSettled(): boolean;
}

/** Who draws on a supply. A supply that is shared between nodes asks for no more than is wanted. */
export interface Consumer {
  /** Requests that are waiting. */
  demand(): number;
  /** Something that was not ready may be now. */
  wake(): void;
}

/** Where supplies come from: this process, or the whole cluster. `key` names a supply across nodes. */
export interface LimitSource {
  tokens(key: string, limit: Limit, consumer: Consumer): Tokens;
  slots(key: string, limit: Limit, consumer: Consumer): Slots;
}
