import type { Readable } from 'node:stream';
import type { Balancer } from '../balancer/index.js';
import type { Clock } from '../base/index.js';
import {
  type BatchLabels,
  type BatchStatus,
  codeOf,
  type ErrorCode,
  type HostSnapshot,
  hostOfLane,
  type JobList,
  type JobOptions,
  type JobResult,
  type Offerings,
  Refusal,
  storedNameOf,
} from '../job/index.js';
import {
  type BatchFilter,
  type BatchProgress,
  type ByteRange,
  type Cluster,
  type ClusterListener,
  deliveriesOwed,
  type OpenFiles,
  type ResultKind,
  type Store,
  type StoredBatch,
} from '../store/index.js';
import { type CallbackSettings, Deliveries, type DeliveriesEvents } from './deliveries/deliveries.js';
import { Feeder } from './feeding/feeder.js';
import { Finisher } from './feeding/finisher.js';
import type { WindowLimits } from './feeding/job-window.js';
import type { Downloads } from './files/downloads.js';
import { Janitor } from './janitor.js';
import type { Readers } from './reading/readers.js';
import { findResult, type ReadOptions, type ResultLine, ResultReader } from './results/result-reader.js';
import { Watchers } from './results/watchers.js';
import { retryIn, statusOf } from './status.js';
import type { StoredRules } from './stored-rules.js';
import { retryList } from './uploads/retry-list.js';
import { Upload, type UploadContext } from './uploads/upload.js';

/** A cancel answers once every job has its result, or after this long with the rest to follow. */
const CANCEL_WAIT_MS = 2000;
const MAX_LISTED_FLOWS = 2000;

export interface BatchesObserver {
  deliveryTried: DeliveriesEvents['onTried'];
  jobsAccepted(count: number): void;
  jobCompleted(pool: string, code: ErrorCode | undefined): void;
}

export interface BatchesOptions {
  store: Store;
  cluster: Cluster | undefined;
  balancer: Balancer;
  rules: StoredRules;
  offerings: Offerings;
  files: OpenFiles;
  downloads: Downloads;
  readers: Readers;
  clock: Clock;
  defaults: JobOptions;
  maxQueuedJobs: number;
  retentionMs: number;
  window: WindowLimits;
  callbacks: CallbackSettings;
  observer: BatchesObserver;
  onFinished(batch: StoredBatch): void;
  onGivenUp: DeliveriesEvents['onGivenUp'];
  onError(error: unknown): void;
}

/** All that can be done with a batch. */
export class Batches {
  readonly #options: BatchesOptions;
  readonly #store: Store;
  readonly #watchers = new Watchers();
  readonly #feeder: Feeder;
  readonly #deliveries: Deliveries;
  readonly #janitor: Janitor;
  readonly #uploadContext: UploadContext;
  #isDraining = false;

  constructor(options: BatchesOptions) {
    const { store, cluster, balancer, clock, onError } = options;
    this.#options = options;
    this.#store = store;
    this.#deliveries = new Deliveries(store, balancer, clock, options.callbacks, {
      onTried: (channel, isDelivered) => options.observer.deliveryTried(channel, isDelivered),
      onGivenUp: options.onGivenUp,
      onError,
    });
    this.#janitor = new Janitor(store, options.files, clock, options.retentionMs, onError);
    this.#feeder = new Feeder(
      store,
      balancer,
      new Finisher(options.downloads, options.readers),
      clock,
      options.window,
      {
        onProgress: (progress) => this.#progressed(progress),
        onReturned: (key) => cluster?.announce({ type: 'batch', key }),
        onError,
      },
    );
    this.#uploadContext = {
      ...options,
      checkAccepting: this.checkAccepting,
      discard: (id) => this.#janitor.discard(id),
    };
    options.rules.onChange = () => this.#feeder.rulesChanged();
    cluster?.listen(this.#clusterListener());
  }

  get jobsInMemory(): number {
    return this.#feeder.jobsInMemory;
  }

  get isDraining(): boolean {
    return this.#isDraining;
  }

  /** Whether a shutdown has anything to wait for here. */
  get isBusy(): boolean {
    const { downloads, readers } = this.#options;
    return (
      this.#feeder.hasUnstoredResults || this.#deliveries.isBusy || downloads.keeping > 0 || readers.isBusy
    );
  }

  /** Why a new batch would be refused whatever it held, if it would. */
  get refusal(): unknown {
    if (this.#isDraining) return draining();
    if (this.#options.cluster?.isReachable === false) {
      return new Refusal('store_unavailable', 'This node cannot reach its database. Try again shortly.');
    }
    return this.#feeder.storeFailure;
  }

  readonly checkAccepting = (): void => {
    const { refusal } = this;
    if (refusal) throw refusal;
  };

  async submit(list: JobList, idempotencyKey?: string): Promise<BatchStatus> {
    const { observer } = this.#options;
    const upload = new Upload(this.#uploadContext);
    const batch = await upload.store(list, idempotencyKey).catch(this.#refused);
    if (batch.id === upload.id) {
      observer.jobsAccepted(batch.total);
      this.#feeder.batchAdded(batch);
      this.#options.cluster?.announce({ type: 'batch', key: batch.key });
    }
    return this.#statusOf(batch);
  }

  async status(id: string): Promise<BatchStatus> {
    const batch = await this.#find(id);
    const status = this.#statusOf(batch);
    const delayed = status.nextRunAt && (await this.#store.firstDelayed(batch.key));
    return delayed ? { ...status, nextRetry: retryIn(delayed) } : status;
  }

  /** `next` is the cursor for the page after this one. */
  async list(
    filter: BatchFilter,
    limit: number,
    cursor: string | undefined,
  ): Promise<{ batches: BatchStatus[]; next?: string }> {
    const [createdAt = Number.MAX_SAFE_INTEGER, key = 0] = cursor?.split('-').map(Number) ?? [];
    const found = await this.#store.listBatches(filter, { createdAt, key }, limit + 1);
    const last = found.length > limit ? found[limit - 1] : undefined;
    return {
      batches: found.slice(0, limit).map(this.#statusOf),
      next: last && `${last.createdAt}-${last.key}`,
    };
  }

  async read(id: string, options: ReadOptions): Promise<ResultReader> {
    return ResultReader.open(this.#store, this.#watchers, await this.#find(id), options);
  }

  async result(id: string, index: number): Promise<ResultLine> {
    const batch = await this.#find(id);
    const result = await findResult(this.#store, batch, index);
    if (result) return result;
    throw new Refusal(
      'not_found',
      index < batch.total
        ? `Job ${index} has no result yet.`
        : `The batch's jobs are numbered from 0 to ${batch.total - 1}.`,
    );
  }

  async openFile(id: string, { index = 0, sha256 = '' }: JobResult, range?: ByteRange): Promise<Readable> {
    const file = await this.#options.files.store.read(id, storedNameOf(index, sha256), range);
    if (file) return file;
    throw new Refusal(
      'not_found',
      `The file of job ${index} is not in store.files. In a cluster, every node must have the same folder or bucket there.`,
    );
  }

  async setPaused(id: string, paused: boolean): Promise<BatchStatus> {
    const state = paused ? 'paused' : 'running';
    const batch = await this.#setState(id, state);
    if (batch.state === 'cancelled' || (paused && batch.state === 'done')) {
      throw new Refusal(
        'conflict',
        `The batch is ${batch.state}, so it cannot be ${paused ? 'paused' : 'resumed'}.`,
      );
    }
    return this.#statusOf(batch);
  }

  async relabel(id: string, labels: BatchLabels): Promise<BatchStatus> {
    await this.#store.relabel((await this.#find(id)).key, labels);
    const batch = await this.#find(id);
    this.#changed(batch.key, batch);
    return this.#statusOf(batch);
  }

  async cancel(id: string): Promise<BatchStatus> {
    const { clock } = this.#options;
    const { key } = await this.#setState(id, 'cancelled');
    const patience = new AbortController();
    const timer = clock.at(clock.now() + CANCEL_WAIT_MS, () => patience.abort());
    const { watcher, stop } = this.#watchers.watch(key, patience.signal);
    try {
      let batch = await this.#find(id);
      while (batch.finishedAt === undefined && !patience.signal.aborted) {
        await watcher.changed();
        batch = watcher.take()?.batch ?? (await this.#find(id));
      }
      return this.#statusOf(batch);
    } finally {
      timer.cancel();
      stop();
    }
  }

  async retry(id: string, kinds: readonly ResultKind[], idempotencyKey?: string): Promise<BatchStatus> {
    this.checkAccepting();
    return this.submit(await retryList(this.#store, await this.#find(id), kinds), idempotencyKey);
  }

  async delete(id: string): Promise<void> {
    const { key } = await this.#find(id);
    await this.#store.removeBatch(id);
    this.#changed(key);
    this.#janitor.wake();
  }

  /** Resolves once deleted batches are gone from the disk. */
  sweep(): Promise<void> {
    return this.#janitor.sweep();
  }

  /** The balancer's busiest hosts, with the jobs that wait for them in the store counted in. */
  async busiestHosts(limit: number): Promise<HostSnapshot[]> {
    // In memory all busy hosts look much alike, so more are weighed than are shown.
    const hosts = this.#options.balancer.busiestHosts(Math.max(limit, 200));
    const stored = await this.#store.countUnclaimed(hosts.map(({ host }) => host));
    for (const [at, host] of hosts.entries()) host.queued += stored[at] ?? 0;
    return hosts.sort((a, b) => b.queued + b.running - a.queued - a.running).slice(0, limit);
  }

  /** The hosts that a batch has the most jobs left for, as this node knows them. `queued` counts that batch's alone. */
  async hostsOf(id: string, limit: number): Promise<HostSnapshot[]> {
    const { key, priority } = await this.#find(id);
    const stored = await this.#store.listFlows(
      { batch: key, priority },
      { batch: 0, lane: '' },
      MAX_LISTED_FLOWS,
    );
    const jobs = new Map<string, number>();
    for (const flow of [...this.#feeder.flowsInMemory(key), ...stored])
      jobs.set(hostOfLane(flow.lane), (jobs.get(hostOfLane(flow.lane)) ?? 0) + flow.jobs);
    const known = [...jobs]
      .sort((a, b) => b[1] - a[1])
      .flatMap(([host, left]) => {
        const snapshot = this.#options.balancer.describeHost(host);
        return snapshot ? { ...snapshot, queued: Math.max(0, left - snapshot.running) } : [];
      });
    return known.slice(0, limit);
  }

  async countSleeping(): Promise<number> {
    return (await this.#store.countPending()).sleeping;
  }

  /** Jobs without a result and without a request in flight, in the whole cluster. */
  async countQueued(): Promise<number> {
    const { balancer, cluster } = this.#options;
    const { published } = await this.#store.countPending();
    const nodes = cluster ? [balancer.tally, cluster.peers] : [balancer.tally];
    return Math.max(
      0,
      nodes.reduce((queued, { callers, running }) => queued + callers - running, published),
    );
  }

  /** Takes no new work and starts no stored job. What is running goes on. */
  drain(): void {
    this.#isDraining = true;
    this.#feeder.drain();
  }

  /** Stores the results there are. Jobs without one stay queued. */
  async stop(): Promise<void> {
    await this.#feeder.stop();
    await Promise.all([this.#deliveries.stop(), this.#janitor.stop()]);
  }

  readonly #statusOf = (batch: StoredBatch): BatchStatus => statusOf(batch, this.#options.clock.wall());

  readonly #refused = (error: unknown): never => {
    if (codeOf(error) === 'store_full') this.#feeder.checkStore();
    throw error;
  };

  async #find(id: string): Promise<StoredBatch> {
    const batch = await this.#store.findBatch('id', id);
    if (batch) return batch;
    const message = `There is no batch ${JSON.stringify(id.slice(0, 80))}. It may have been deleted, or have passed its retention.`;
    throw new Refusal('not_found', message);
  }

  async #setState(id: string, state: 'running' | 'paused' | 'cancelled'): Promise<StoredBatch> {
    await this.#store.setState((await this.#find(id)).key, state);
    const batch = await this.#find(id);
    this.#changed(batch.key, batch);
    return batch;
  }

  #changed(key: number, batch?: StoredBatch): void {
    this.#feeder.batchChanged(key, batch);
    this.#watchers.notify(key);
    this.#options.cluster?.announce({ type: 'batch', key });
  }

  #progressed(progress: BatchProgress): void {
    const { observer, cluster } = this.#options;
    const { batch, results, children } = progress;
    observer.jobsAccepted(children);
    for (const { pool, code } of results) observer.jobCompleted(pool, code);
    this.#watchers.notify(batch.key, progress);
    cluster?.announce({ type: progress.parcels.length > 0 ? 'batch' : 'results', key: batch.key });
    if (deliveriesOwed(progress).length > 0) this.#deliveries.wake();
    if (batch.finishedAt === undefined) return;
    this.#options.onFinished(batch);
    if (batch.files > 0 || batch.succeeded < batch.total) this.#janitor.wakeSoon();
  }

  #clusterListener(): ClusterListener {
    const { balancer, rules, onError } = this.#options;
    return {
      onNotice: (notice) => {
        if (notice.type === 'pause') balancer.pauseHost(notice.origin, notice.pauseMs);
        else if (notice.type === 'rules') rules.refresh().catch(onError);
        else this.#watchers.notify(notice.key);
        if (notice.type === 'batch') this.#feeder.batchChanged(notice.key);
      },
      onPoll: (claimable) => {
        this.#feeder.poll(claimable);
        this.#watchers.notifyAll();
        rules.refresh().catch(onError);
      },
      onLeaseLost: () => this.#feeder.abandonAll(),
      load: () => balancer.tally,
    };
  }
}

export function draining(): Refusal {
  return new Refusal('draining', 'The server is shutting down. Try again shortly, or on another node.');
}
