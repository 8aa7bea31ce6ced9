import { createHash, randomUUID } from 'node:crypto';
import type { Clock } from '../../base/index.js';
import {
  checkJobs,
  type JobList,
  type JobOptions,
  lowerCased,
  MiB,
  mergeOptions,
  type Offerings,
  Refusal,
  settingsOf,
} from '../../job/index.js';
import {
  type ParcelDraft,
  ParcelPacker,
  type Store,
  type StoredBatch,
  totalJobs,
} from '../../store/index.js';

const STAGE_LENGTH = MiB / 2;
const PARCELS_A_STAGE = 1000;
/** A list over many hosts leaves many parcels part full. Past these, they are stored as they are. */
const MAX_OPEN_PARCELS = 4096;
const MAX_OPEN_LENGTH = 2 * MiB;

export interface UploadContext {
  store: Store;
  clock: Clock;
  offerings: Offerings;
  /** The server's own, beneath those of the list. */
  defaults: JobOptions;
  maxQueuedJobs: number;
  /** Throws if batches are not being taken. */
  checkAccepting(): void;
  /** Has a staged batch removed, however long that takes. */
  discard(id: string): void;
}

/** One batch on its way into the store: staged piece by piece, then made visible whole or not at all. */
export class Upload {
  readonly id: string;
  readonly #context: UploadContext;
  readonly #packer = new ParcelPacker(0);
  #hasStaged = false;

  constructor(context: UploadContext) {
    this.id = newId(context.clock);
    this.#context = context;
  }

  /** Returns the new batch, or the one that already has the idempotency key. */
  async store(list: JobList, idempotencyKey: string | undefined): Promise<StoredBatch> {
    let batch: StoredBatch | undefined;
    try {
      batch = await this.#read(list, idempotencyKey);
      return batch;
    } finally {
      if (this.#hasStaged && batch?.id !== this.id) this.#context.discard(this.id);
    }
  }

  async #read(list: JobList, key: string | undefined): Promise<StoredBatch> {
    const { store, clock, offerings } = this.#context;
    const { callbackUrl, resultsUrl, name, priority } = list;
    const defaults = mergeOptions(this.#context.defaults, list.defaults);
    const earlier = key === undefined ? undefined : await store.findBatch('idempotency_key', key);
    // Of the jobs as they were understood, since a form upload is never the same bytes twice.
    const digest =
      key === undefined
        ? undefined
        : createHash('sha256').update(
            JSON.stringify([withPlainHeaders(list.defaults), callbackUrl]) + (resultsUrl ?? ''),
          );
    await checkJobs(list, settingsOf(defaults), offerings, {
      visit: (index, spec, job) => {
        digest?.update(JSON.stringify(spec));
        if (!earlier) this.#packer.add(index, spec, job);
      },
      settle: () => {
        const excess = this.#takeExcess();
        return excess.length > 0 ? this.#stage(excess) : undefined;
      },
    });
    const idempotency =
      key !== undefined && digest ? { key, fingerprint: digest.digest('base64') } : undefined;
    let batch = earlier;
    if (!batch) {
      const rest = this.#packer.takeAll();
      const parcels = rest.splice(-PARCELS_A_STAGE);
      if (rest.length > 0) await this.#stage(rest);
      await this.#checkRoomFor(parcels);
      batch = await store.publish({
        id: this.id,
        parcels,
        defaults,
        callbackUrl,
        resultsUrl,
        columns: list.columns,
        name,
        priority,
        idempotency,
        now: clock.wall(),
      });
    }
    if (batch.fingerprint !== idempotency?.fingerprint) {
      const message = `That Idempotency-Key was used for a different batch (${batch.id}). Use a new key for new jobs.`;
      throw new Refusal('idempotency_conflict', message);
    }
    return batch;
  }

  /** The parcels that should not stay in memory. */
  #takeExcess(): ParcelDraft[] {
    const packer = this.#packer;
    if (packer.openParcels > MAX_OPEN_PARCELS || packer.openLength > MAX_OPEN_LENGTH) return packer.takeAll();
    return packer.fullLength > STAGE_LENGTH ? packer.takeFull() : [];
  }

  async #stage(parcels: ParcelDraft[]): Promise<void> {
    while (parcels.length > 0) {
      const some = parcels.splice(0, PARCELS_A_STAGE);
      await this.#checkRoomFor(some);
      this.#hasStaged = true;
      await this.#context.store.stage(this.id, some);
      // Other callers get a turn between the steps of a large upload.
      await new Promise(setImmediate);
    }
  }

  async #checkRoomFor(parcels: readonly ParcelDraft[]): Promise<void> {
    const { store, maxQueuedJobs, checkAccepting } = this.#context;
    checkAccepting();
    const { published, staged } = await store.countPending();
    if (published + staged + totalJobs(parcels) <= maxQueuedJobs) return;
    const way =
      published > 0 ? 'Wait for some to finish, or send fewer.' : 'Send fewer at a time, or raise it.';
    const message = `With ${published} jobs queued, this batch would pass store.maxQueuedJobs (${maxQueuedJobs}). ${way}`;
    throw new Refusal('queue_full', message);
  }
}

/** It begins with the time, so that the ids of one commit share a page of their index. */
function newId(clock: Clock): string {
  const random = randomUUID();
  return `b_${clock.wall().toString(16)}${random.slice(0, 5)}${random.slice(-12)}`;
}

/** Stored fingerprints were taken with the names in lower case. */
function withPlainHeaders(options: JobOptions): JobOptions {
  return options.headers ? { ...options, headers: lowerCased(options.headers) } : options;
}
