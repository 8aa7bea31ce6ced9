import { type Job, Refusal, targetOf, unsentOutcome } from '../job/index.js';
import type { LimitSource } from '../ratelimit/index.js';
import type { Transport } from '../workers/index.js';
import type { Environment } from './environment.js';
import { HostTable } from './hosts/host-table.js';
import { type PoolSettings, WorkerPool } from './pools/worker-pool.js';
import type { Machinery } from './runs/attempt.js';
import { Convoy, type Manifest } from './runs/convoy.js';
import { JobRun, type Submission, type Tally } from './runs/job-run.js';
import { ReplyChannel } from './runs/reply-channel.js';
import type { JobGroup } from './scheduling/host-queue.js';
import { Scheduler } from './scheduling/scheduler.js';
import { describeHost, describePool, type HostSnapshot, type PoolSnapshot } from './snapshots.js';

export interface BalancerOptions {
  environment: Environment;
  pools: Record<string, PoolSettings>;
  limitSource: LimitSource;
  /** Workers are spread over these. */
  transports: readonly Transport[];
  /** Callers who may wait for a result at one time. */
  maxCallers: number;
  /** Past this many bytes of finished results that are still in memory, large bodies wait. */
  maxUndeliveredBytes: number;
}

/** Takes jobs, and gives each its own reply channel. */
export class Balancer {
  readonly poolNames: ReadonlySet<string>;
  readonly #options: BalancerOptions;
  readonly #pools = new Map<string, WorkerPool>();
  readonly #machinery: Machinery;
  readonly #tally: Tally = { running: 0, callers: 0 };
  #undeliveredBytes = 0;

  constructor(options: BalancerOptions) {
    const { environment, limitSource, transports } = options;
    for (const [name, settings] of Object.entries(options.pools)) {
      this.#pools.set(name, new WorkerPool(name, settings, transports, environment.limits.downAfterMs));
    }
    const scheduler = new Scheduler(environment, this.#pools.values(), limitSource);
    this.poolNames = new Set(this.#pools.keys());
    this.#options = options;
    this.#machinery = {
      environment,
      scheduler,
      hosts: new HostTable(environment, limitSource, scheduler.wakeQueue),
    };
  }

  get tally(): Readonly<Tally> {
    return this.#tally;
  }

  get knownHosts(): number {
    return this.#machinery.hosts.size;
  }

  submit(job: Job, submission: Submission): ReplyChannel {
    const pool = this.#pools.get(job.settings.pool);
    if (!pool) return this.#withoutPool(job);
    const run = new JobRun(job, pool, submission, this.#machinery, this.#tally);
    run.start();
    return run.reply;
  }

  /** The manifest's pool must be one of `poolNames`. */
  submitConvoy(manifest: Manifest): Convoy {
    return new Convoy(manifest, this.#pools.get(manifest.pool) as WorkerPool, this.#machinery, this.#tally);
  }

  /** For a caller who waits. It goes ahead of batches, so only so many may wait at once. */
  submitForCaller(job: Job): ReplyChannel {
    const { maxCallers, environment } = this.#options;
    if (this.#tally.callers >= maxCallers) {
      const message = `${maxCallers} callers are already waiting (server.maxCallers). Try again soon, or post a batch.`;
      throw new Refusal('too_many_callers', message);
    }
    return this.submit(job, { acceptedAt: environment.clock.now() });
  }

  setPaused(group: JobGroup, paused: boolean): void {
    this.#machinery.scheduler.setPaused(group, paused);
  }

  /** Takes over a pause that another node was asked for. */
  pauseHost(origin: string, pauseMs: number): void {
    const { hosts, environment } = this.#machinery;
    const host = hosts.attach(targetOf(`${origin}/`));
    host.pauseUntil(environment.clock.now() + pauseMs);
    hosts.detach(host);
  }

  /** Counts result bytes that wait for a disk or a socket: positive when they start to, negative when they stop. */
  countUndelivered(bytes: number): void {
    const { maxUndeliveredBytes, transports } = this.#options;
    const wasOver = this.#undeliveredBytes > maxUndeliveredBytes;
    this.#undeliveredBytes += bytes;
    const isOver = this.#undeliveredBytes > maxUndeliveredBytes;
    if (isOver !== wasOver) for (const transport of transports) transport.holdLargeBodies(isOver);
  }

  /** Whether some pool has a free slot and no host to give it to. */
  get hasIdleSlots(): boolean {
    const now = this.#options.environment.clock.now();
    return [...this.#pools.values()].some(
      (pool) => pool.ready.size === 0 && pool.leastLoaded(now) !== undefined,
    );
  }

  resizePool(name: string, workers: number): PoolSnapshot {
    const pool = this.#pools.get(name);
    if (!pool) {
      const message = `There is no pool ${JSON.stringify(name)}. The pools are: ${[...this.poolNames].join(', ')}.`;
      throw new Refusal('not_found', message);
    }
    pool.resize(workers);
    this.#machinery.scheduler.schedule();
    return describePool(pool);
  }

  pools(): PoolSnapshot[] {
    return [...this.#pools.values()].map(describePool);
  }

  busiestHosts(limit: number): HostSnapshot[] {
    const { hosts, scheduler, environment } = this.#machinery;
    const now = environment.clock.now();
    return [...hosts.all()]
      .filter((host) => host.attached > 0 || host.pausedUntil > now)
      .sort((a, b) => b.attached - a.attached)
      .slice(0, limit)
      .map((host) => describeHost(host, scheduler));
  }

  /** A stored job can outlive its pool. Another pool could take it out by the wrong proxy, so it fails. */
  #withoutPool(job: Job): ReplyChannel {
    const reply = new ReplyChannel({ cancel: () => undefined });
    const message = `The pool "${job.settings.pool}" is not configured on this server. Add it, then retry the batch.`;
    reply.send(unsentOutcome(job, { code: 'connect', message }));
    return reply;
  }
}
