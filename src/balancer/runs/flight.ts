import type { Clock, Timer } from '../../base/index.js';
import type {
  ExchangeHandle,
  ExchangeListener,
  ExchangeRequest,
  ExchangeResult,
} from '../../workers/index.js';
import type { Environment } from '../environment.js';
import type { Permit } from '../scheduling/permit.js';
export type Stage = 'connecting' | 'sent' | 'responding';

/** An exchange's result, or its timeout. */
export type FlightResult =
  ExchangeResult | { response?: undefined; failure: { fault: 'timeout'; stage: Stage; keptBytes?: number } };

type State =
  | { phase: 'held' }
  | { phase: 'sent'; exchange: ExchangeHandle; timer: Timer | undefined }
  | { phase: 'over' };

/** One request from its dispatch to its end. However that comes, its permit and its timer are given back. */
export class Flight implements ExchangeListener {
  readonly permit: Permit;
  /** Of the attempt's time. It stands still while the body waits for memory. */
  remainingMs: number;
  mayHaveBeenSent = false;
  #stage: Stage = 'connecting';
  /** For a download, whose time starts afresh whenever something comes. */
  #silenceMs: number | undefined;
  #keptBytes: number | undefined;
  readonly #clock: Clock;
  readonly #observer: Environment['observer'];
  readonly #onEnd: (result: FlightResult) => void;
  #state: State = { phase: 'held' };

  constructor(
    permit: Permit,
    remainingMs: number,
    { clock, observer }: Environment,
    onEnd: (result: FlightResult) => void,
  ) {
    this.permit = permit;
    this.remainingMs = remainingMs;
    this.#clock = clock;
    this.#observer = observer;
    this.#onEnd = onEnd;
  }

  send(request: ExchangeRequest): void {
    if (this.#state.phase !== 'held') return;
    const { transport, wayOut } = this.permit.worker;
    const now = this.#clock.now();
    this.permit.leaving(now);
    if (request.download) this.#silenceMs = this.remainingMs;
    const timer = this.#startTimer(now);
    this.#state = { phase: 'sent', exchange: transport.send(request, wayOut, this), timer };
  }

  /** `onEnd` is not called. */
  abort(): void {
    const state = this.#state;
    if (state.phase === 'sent' && state.exchange.abort()) this.mayHaveBeenSent = true;
    this.#close(state.phase === 'sent');
  }

  onSent(): void {
    this.mayHaveBeenSent = true;
    this.#stage = 'sent';
    this.permit.written(this.#clock.now());
  }

  onProgress(bytes: number, keptBytes?: number): void {
    this.#stage = 'responding';
    this.#keptBytes = keptBytes;
    if (this.#silenceMs === undefined || this.#state.phase !== 'sent') return;
    this.#observer.bytesReceived(bytes);
    this.remainingMs = this.#silenceMs;
    if (!this.#state.timer) return;
    this.#state.timer.cancel();
    this.#state.timer = this.#startTimer(this.#clock.now());
  }

  onStalled(isStalled: boolean): void {
    if (this.#state.phase !== 'sent') return;
    const now = this.#clock.now();
    this.#stopTimer(now);
    this.#state.timer = isStalled ? undefined : this.#startTimer(now);
  }

  onResult(result: ExchangeResult): void {
    const fault = result.failure?.fault;
    this.#close(fault !== 'undialled' && (fault !== 'way-out' || this.mayHaveBeenSent));
    if (fault === 'unprocessed' || result.failure?.neverArrived) this.mayHaveBeenSent = false;
    this.#onEnd(result);
  }

  #startTimer(now: number): Timer {
    return this.#clock.at(now + this.remainingMs, () => {
      this.abort();
      this.#onEnd({ failure: { fault: 'timeout', stage: this.#stage, keptBytes: this.#keptBytes } });
    });
  }

  #stopTimer(now: number): void {
    if (this.#state.phase !== 'sent' || !this.#state.timer) return;
    this.remainingMs = this.#state.timer.at - now;
    this.#state.timer.cancel();
  }

  #close(wasDialled: boolean): void {
    if (this.#state.phase === 'over') return;
    const now = this.#clock.now();
    this.#stopTimer(now);
    this.#state = { phase: 'over' };
    this.permit.release(wasDialled, now);
  }
}
