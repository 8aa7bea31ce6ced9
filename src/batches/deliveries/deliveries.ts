import { type Balancer, Group, type ReplyChannel } from '../../balancer/index.js';
import { backoffMs, type Clock, NEVER, Routine } from '../../base/index.js';
import {
  type CallbackStatus,
  type JobError,
  KiB,
  MiB,
  type Outcome,
  type PushStatus,
  settingsOf,
  targetOf,
} from '../../job/index.js';
import type { Channel, Delivery, Store } from '../../store/index.js';
import { WEIGHTS } from '../feeding/held.js';
import { draftOf, headersOf, type Message } from './messages.js';

const POLL_MS = 1000;
const MAX_AT_ONCE = 256;
/** A small message always goes, and so does a first of any size. */
const BYTES_AT_ONCE = { inAll: 32 * MiB, aReceiver: 8 * MiB, small: 64 * KiB };
/** A receiver that has this many under way is passed over, so that a slow one holds up no other. */
const RECEIVER_SHARE = 16;
/** Passing over a receiver means stepping over all that it is owed, so it is done no more often than this. */
const PASS_OVER_MS = 100;
const LIMITS = { timeoutMs: 10_000, retries: 0, maxRedirects: 0 };
/** Keeps other nodes from making the same delivery. */
const LEASE_MS = 20_000;
/** Of the lease. A delivery that still waits behind our own limits after them all makes room for others. */
const RENEWALS = { everyMs: 5000, most: 12 };
const FIRST_BACKOFF_MS = 1000;
const MAX_BACKOFF_MS = 3_600_000;
const GONE = 410;
const TOO_LARGE = 413;

export interface CallbackSettings {
  /** `whsec_…`. Without one, deliveries are not signed. */
  secret?: string;
  maxAttempts: number;
}

export interface DeliveriesEvents {
  onTried(channel: Channel, isDelivered: boolean): void;
  onGivenUp(delivery: Delivery, lastError: JobError): void;
  onError(error: unknown): void;
}

interface UnderWay {
  receiver: string;
  bytes: number;
  reply?: ReplyChannel;
}

/** POSTs results and callbacks to their receivers. What is owed is in the store, so it survives a restart. */
export class Deliveries {
  readonly #store: Store;
  readonly #balancer: Balancer;
  readonly #clock: Clock;
  readonly #settings: CallbackSettings;
  readonly #events: DeliveriesEvents;
  readonly #routine: Routine;
  readonly #underWay = new Map<UnderWay, Promise<void>>();
  /** First tries go as callers do, to keep up with the results that jobs make. These take turns with batches. */
  readonly #retries = new Group(WEIGHTS.normal, 0);
  #passedOverAt = Number.NEGATIVE_INFINITY;
  #isStopping = false;

  constructor(
    store: Store,
    balancer: Balancer,
    clock: Clock,
    settings: CallbackSettings,
    events: DeliveriesEvents,
  ) {
    this.#store = store;
    this.#balancer = balancer;
    this.#clock = clock;
    this.#settings = settings;
    this.#events = events;
    this.#routine = new Routine(clock, () => this.#startDue(), events.onError);
    this.#routine.wake();
  }

  get isBusy(): boolean {
    return this.#underWay.size > 0;
  }

  wake(): void {
    this.#routine.wake();
  }

  async stop(): Promise<void> {
    this.#isStopping = true;
    await this.#routine.stop();
    for (const { reply } of this.#underWay.keys()) reply?.cancel();
    await Promise.all(this.#underWay.values());
  }

  async #startDue(): Promise<number> {
    const busy = this.#busyReceivers();
    const restMs = busy.length > 0 ? this.#passedOverAt + PASS_OVER_MS - this.#clock.now() : 0;
    if (restMs > 0) return restMs;
    if (this.#underWay.size >= MAX_AT_ONCE) return POLL_MS;
    const now = this.#clock.wall();
    if (busy.length > 0) this.#passedOverAt = this.#clock.now();
    const due = await this.#store.claimDeliveries(now, now + LEASE_MS, RECEIVER_SHARE, busy);
    for (const delivery of due) {
      const underWay = { receiver: targetOf(statusIn(delivery).url).origin, bytes: 0 };
      const done = this.#deliver(delivery, underWay)
        .catch(this.#events.onError)
        .finally(() => {
          this.#underWay.delete(underWay);
          this.wake();
        });
      this.#underWay.set(underWay, done);
    }
    return due.length === RECEIVER_SHARE ? 0 : POLL_MS;
  }

  #busyReceivers(): string[] {
    const counts = new Map<string, number>();
    for (const { receiver } of this.#underWay.keys()) counts.set(receiver, (counts.get(receiver) ?? 0) + 1);
    return [...counts].flatMap(([receiver, count]) => (count >= RECEIVER_SHARE ? receiver : []));
  }

  #roomFor(wanted: string): number {
    let [inAll, own] = [0, 0];
    for (const { receiver, bytes } of this.#underWay.keys()) {
      inAll += bytes;
      if (receiver === wanted) own += bytes;
    }
    if (own >= BYTES_AT_ONCE.aReceiver) return BYTES_AT_ONCE.small;
    return inAll > 0 ? Math.max(BYTES_AT_ONCE.small, BYTES_AT_ONCE.inAll - inAll) : Number.POSITIVE_INFINITY;
  }

  async #deliver(delivery: Delivery, underWay: UnderWay): Promise<void> {
    const {
      batch: { key },
      channel,
    } = delivery;
    const before = statusIn(delivery);
    const record = (status: typeof before, waitMs: number | undefined): Promise<void> => {
      const now = this.#clock.wall();
      return this.#store.recordDelivery(
        { key, channel, before, status, nextAt: waitMs === undefined ? undefined : now + waitMs },
        now,
      );
    };
    const draft = await draftOf(this.#store, delivery);
    if (draft.bytes > this.#roomFor(underWay.receiver)) return record(before, POLL_MS);
    underWay.bytes = draft.bytes;
    const message = await draft.write();
    if (this.#isStopping) return record(before, 0);
    const outcome = await this.#send(before, message, underWay, () => record(before, LEASE_MS));
    const lastError = errorOf(outcome);
    // A shutdown, or a wait behind our own limits, is no failure of the receiver's.
    if (lastError?.code === 'cancelled') return record(before, 0);
    this.#events.onTried(channel, !lastError);
    const attempts = before.attempts + 1;
    if (!lastError) {
      const { through: delivered } = message;
      const taken = { ...before, lastError: undefined };
      return record(
        delivered === undefined
          ? { ...taken, state: 'delivered', attempts }
          : { ...taken, attempts: 0, delivered },
        undefined,
      );
    }
    const status = outcome.response?.status;
    if (status === TOO_LARGE && draft.isDivisible)
      return record({ ...before, lastError, groupBytes: draft.bytes >> 1 }, 0);
    if (attempts < this.#settings.maxAttempts && lastError.code !== 'blocked_address' && status !== GONE) {
      const waitMs = Math.ceil(backoffMs(attempts, FIRST_BACKOFF_MS, MAX_BACKOFF_MS, Math.random));
      return record({ ...before, attempts, lastError }, waitMs);
    }
    await record({ ...before, state: 'failed', attempts, lastError }, undefined);
    this.#events.onGivenUp(delivery, lastError);
  }

  async #send(
    { url: target, attempts }: CallbackStatus,
    message: Message,
    underWay: UnderWay,
    renew: () => Promise<void>,
  ): Promise<Outcome> {
    const headers = headersOf(message, this.#settings.secret, this.#clock.wall());
    const settings = settingsOf({ method: 'POST', headers, body: message.body, response: 'none', ...LIMITS });
    let startedAt = -NEVER;
    const beforeRequest = (): undefined => {
      startedAt = this.#clock.now();
    };
    const reply = this.#balancer.submit(
      { target, settings: { ...settings, isDelivery: true } },
      {
        acceptedAt: this.#clock.now(),
        group: attempts === 0 ? undefined : this.#retries,
        beforeRequest,
      },
    );
    const outcome = new Promise<Outcome>((resolve) => reply.receive(resolve));
    underWay.reply = reply;
    try {
      for (let renewals = 0; !(await this.#endsWithin(RENEWALS.everyMs, outcome)); renewals++) {
        if (renewals >= RENEWALS.most && this.#clock.now() - startedAt > LIMITS.timeoutMs) break;
        await renew();
      }
    } finally {
      reply.cancel();
    }
    return outcome;
  }

  #endsWithin(ms: number, outcome: Promise<Outcome>): Promise<boolean> {
    return new Promise((resolve) => {
      const timer = this.#clock.at(this.#clock.now() + ms, () => resolve(false));
      void outcome.then(() => {
        timer.cancel();
        resolve(true);
      });
    });
  }
}

function statusIn({ batch, channel }: Delivery): CallbackStatus | PushStatus {
  return batch[channel] as CallbackStatus;
}

/** The status is the receiver's whole answer, whatever becomes of the body behind it. */
function errorOf({ error, response }: Outcome): JobError | undefined {
  if (response && response.status < 300) return undefined;
  if (error?.code === 'timeout')
    return { code: 'timeout', message: `The receiver did not answer within ${LIMITS.timeoutMs / 1000} s.` };
  return (
    error ?? {
      code: 'http_status',
      message: `The receiver answered ${response?.status}. Deliveries do not follow redirects.`,
    }
  );
}
