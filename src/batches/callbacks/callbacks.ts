import { Webhook } from 'standardwebhooks';
import type { Balancer, ReplyChannel } from '../../balancer/index.js';
import { backoffMs, type Clock, Routine } from '../../base/index.js';
import { type CallbackStatus, type JobError, type Outcome, settingsOf } from '../../job/index.js';
import type { Store, StoredBatch } from '../../store/index.js';
import { statusOf } from '../status.js';

const POLL_MS = 1000;
const MAX_AT_ONCE = 64;
const TIMEOUT_MS = 10_000;
const DEADLINE_MS = 15_000;
/** Longer than a delivery can take, so that no other node makes the same one. */
const LEASE_MS = 20_000;
const FIRST_BACKOFF_MS = 1000;
const MAX_BACKOFF_MS = 3_600_000;
const GONE = 410;

export interface CallbackSettings {
  /** `whsec_…`. Without one, callbacks are not signed. */
  secret?: string;
  maxAttempts: number;
}

/** POSTs a finished batch's status to its callback URL. What is owed is in the store, so it survives a restart. */
export class Callbacks {
  readonly #store: Store;
  readonly #balancer: Balancer;
  readonly #clock: Clock;
  readonly #settings: CallbackSettings;
  readonly #onError: (error: unknown) => void;
  readonly #routine: Routine;
  readonly #deliveries = new Map<ReplyChannel, Promise<void>>();

  constructor(
    store: Store,
    balancer: Balancer,
    clock: Clock,
    settings: CallbackSettings,
    onError: (error: unknown) => void,
  ) {
    this.#store = store;
    this.#balancer = balancer;
    this.#clock = clock;
    this.#settings = settings;
    this.#onError = onError;
    this.#routine = new Routine(clock, () => this.#startDue(), onError);
    this.#routine.wake();
  }

  wake(): void {
    this.#routine.wake();
  }

  async stop(): Promise<void> {
    await this.#routine.stop();
    for (const reply of this.#deliveries.keys()) reply.cancel();
    await Promise.all(this.#deliveries.values());
  }

  async #startDue(): Promise<number> {
    const now = this.#clock.wall();
    for (const batch of await this.#store.claimCallbacks(
      now,
      now + LEASE_MS,
      MAX_AT_ONCE - this.#deliveries.size,
    )) {
      const reply = this.#send(batch);
      const delivery = new Promise<Outcome>((resolve) => reply.receive(resolve))
        .then((outcome) => this.#record(batch, outcome))
        .catch(this.#onError)
        .finally(() => this.#deliveries.delete(reply));
      this.#deliveries.set(reply, delivery);
    }
    return POLL_MS;
  }

  #send(batch: StoredBatch): ReplyChannel {
    const { secret } = this.#settings;
    const body = JSON.stringify({ ...statusOf(batch), callback: undefined });
    const id = `msg_${batch.id}`;
    const seconds = Math.floor(this.#clock.wall() / 1000);
    const headers = {
      'content-type': 'application/json',
      'webhook-id': id,
      'webhook-timestamp': String(seconds),
      ...(secret && { 'webhook-signature': new Webhook(secret).sign(id, new Date(seconds * 1000), body) }),
    };
    const limits = { timeoutMs: TIMEOUT_MS, deadlineMs: DEADLINE_MS, retries: 0, maxRedirects: 0 };
    const settings = settingsOf({ method: 'POST', headers, body, response: 'none', ...limits });
    return this.#balancer.submit(
      { target: batch.callback?.url as string, settings },
      { acceptedAt: this.#clock.now() },
    );
  }

  async #record({ key, callback }: StoredBatch, outcome: Outcome): Promise<void> {
    const before = callback as CallbackStatus;
    const lastError = errorOf(outcome);
    const now = this.#clock.wall();
    // Cut short by a shutdown, which is no failure of the receiver's.
    if (lastError?.code === 'cancelled') return this.#store.recordCallback(key, before, now);
    const attempts = before.attempts + 1;
    const isHopeless =
      attempts >= this.#settings.maxAttempts ||
      lastError?.code === 'blocked_address' ||
      outcome.response?.status === GONE;
    const state = !lastError ? 'delivered' : isHopeless ? 'failed' : 'pending';
    const waitMs = Math.ceil(backoffMs(attempts, FIRST_BACKOFF_MS, MAX_BACKOFF_MS, Math.random));
    await this.#store.recordCallback(
      key,
      { url: before.url, state, attempts, lastError },
      state === 'pending' ? now + waitMs : undefined,
    );
    this.wake();
  }
}

function errorOf({ error, response }: Outcome): JobError | undefined {
  if (error || (response?.status ?? 0) < 300) return error;
  return {
    code: 'http_status',
    message: `The receiver answered ${response?.status}. Callbacks do not follow redirects.`,
  };
}
