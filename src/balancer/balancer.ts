import { NEVER } from '../base/index.js';
import {
  type HostSnapshot,
  hostOfLane,
  type Job,
  namesOfLane,
  Refusal,
  targetOf,
  unsentOutcome,
} from '../job/index.js';
import type { LimitSource, RuleBook } from '../ratelimit/index.js';
import type { Transport } from '../workers/index.js';
import type { Environment } from './environment.js';
import { HostTable } from './hosts/host-table.js';
import { type PoolSettings, WorkerPool } from './pools/worker-pool.js';
import { Bundle, type BundleContents } from './runs/bundle.js';
import type { RunContext, Submission, Tally } from './runs/context.js';
import { Errands } from './runs/errands.js';
import { ISSUERS } from './runs/issuers.js';
import { JobRun } from './runs/job-run.js';
import { ReplyChannel } from './runs/reply-channel.js';
import { ROBOTS } from './runs/robots.js';
import { Group } from './scheduling/flow.js';
import type { Gate } from './scheduling/gate.js';
import { Scheduler } from './scheduling/scheduler.js';
import { describeHost, describePool, type PoolSnapshot } from './snapshots.js';

/** That of the most urgent batch, since any may be waiting for one. */
const ERRANDS_WEIGHT = 16;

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
  readonly #pools: ReadonlyMap<string, WorkerPool>;
  readonly #context: RunContext;
  #undeliveredBytes = 0;

  constructor(options: BalancerOptions) {
    const { environment, limitSource, transports } = options;
    const scheduler = new Scheduler(environment, limitSource);
    for (const [name, settings] of Object.entries(options.pools)) {
      scheduler.pools.set(name, new WorkerPool(name, settings, transports, scheduler, environment));
    }
    this.#pools = scheduler.pools;
    this.poolNames = new Set(this.#pools.keys());
    this.#options = options;
    const group = new Group(ERRANDS_WEIGHT, 0);
    const submitErrand = (job: Job): ReplyChannel =>
      this.submit(job, { acceptedAt: environment.clock.now(), group });
    this.#context = {
      environment,
      scheduler,
      hosts: new HostTable(scheduler.routes.rules, limitSource, scheduler),
      issuers: new Errands(ISSUERS, submitErrand, environment.clock),
      robots: new Errands(ROBOTS, submitErrand, environment.clock),
      tally: { running: 0, callers: 0 },
      callers: new Group(Number.POSITIVE_INFINITY, 0),
    };
  }

  get tally(): Readonly<Tally> {
    return this.#context.tally;
  }

  get knownHosts(): number {
    return this.#context.hosts.size;
  }

  get rules(): RuleBook {
    return this.#context.scheduler.routes.rules;
  }

  /** They hold at once, for queued jobs too. */
  setRules(rules: RuleBook): void {
    this.#context.scheduler.routes.setRules(rules);
    this.#context.hosts.setRules(rules);
  }

  hasLimit(name: string): boolean {
    return this.rules.forName(name) !== undefined;
  }

  /** How many hosts each kind of learnt limit is known for. */
  countLearnt(): Record<'quota' | 'pace' | 'concurrency', number> {
    const counts = { quota: 0, pace: 0, concurrency: 0 };
    for (const host of this.#context.hosts.all()) {
      if (host.tightestQuota(this.#context.environment.clock.now())) counts.quota++;
      if (host.pace.rate !== undefined) counts.pace++;
      if (host.concurrency.limit !== undefined) counts.concurrency++;
    }
    return counts;
  }

  submit(job: Job, submission: Submission): ReplyChannel {
    const pool = this.#pools.get(job.settings.pool);
    if (!pool) return this.#withoutPool(job);
    const run = new JobRun(job, pool, submission, this.#context);
    run.start();
    return run.reply;
  }

  /** Their pool must be one of `poolNames`. */
  submitBundle(contents: BundleContents): Bundle {
    return new Bundle(contents, this.#pools.get(contents.settings.pool) as WorkerPool, this.#context);
  }

  /** For a caller who waits. It goes ahead of batches, so only so many may wait at once. */
  submitForCaller(job: Job): ReplyChannel {
    const { maxCallers, environment } = this.#options;
    if (this.tally.callers >= maxCallers) {
      const message = `${maxCallers} callers are already waiting (server.maxCallers). Try again soon, or post a batch.`;
      throw new Refusal('too_many_callers', message);
    }
    return this.submit(job, { acceptedAt: environment.clock.now() });
  }

  /** Ends the fetches that it makes on behalf of jobs, which outlive those that go back to the store. */
  cancelErrands(): void {
    this.#context.robots.cancelAll();
    this.#context.issuers.cancelAll();
  }

  setPaused(group: Group, paused: boolean): void {
    this.#context.scheduler.setPaused(group, paused);
  }

  /** Takes over a pause that another node was asked for. */
  pauseHost(subject: string, pauseMs: number): void {
    const { hosts, environment } = this.#context;
    const [origin, credential] = subject.split('#');
    const host = hosts.attach(targetOf(`${origin}/`));
    (credential === undefined ? host : host.quotaFor(credential).limit).pause.extendTo(
      environment.clock.now() + pauseMs,
    );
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

  /** The pools that have a free slot, and no request that waits only for it or for the global rate. */
  idlePools(): Set<string> {
    const { scheduler } = this.#context;
    if (!scheduler.routes.global.isEmpty || !scheduler.routes.lookups.isEmpty) return new Set();
    const idle = [...this.#pools.values()].filter((pool) => pool.isIdle(scheduler.clock.now()));
    return new Set(idle.map(({ name }) => name));
  }

  /** The time before which a lane's own limits let nothing go, as far as that is known. */
  blockedUntil(lane: string, now: number): number {
    const { hosts, scheduler } = this.#context;
    const timeAt = (gate: Gate | undefined): number => {
      const time = gate?.limit.readyAt(now, 1, 0) ?? NEVER;
      return time === NEVER ? now : time;
    };
    let latest = timeAt(hosts.find(hostOfLane(lane))?.gate);
    for (const name of namesOfLane(lane))
      latest = Math.max(latest, timeAt(scheduler.routes.named.find(name)));
    return latest;
  }

  resizePool(name: string, workers: number): PoolSnapshot {
    const pool = this.#pools.get(name);
    if (!pool) {
      const message = `There is no pool ${JSON.stringify(name)}. The pools are: ${[...this.poolNames].join(', ')}.`;
      throw new Refusal('not_found', message);
    }
    pool.resize(workers);
    return describePool(pool);
  }

  pools(): PoolSnapshot[] {
    return [...this.#pools.values()].map(describePool);
  }

  describeHost(name: string): HostSnapshot | undefined {
    const host = this.#context.hosts.find(name);
    return host && describeHost(host, this.#context.environment.clock);
  }

  busiestHosts(limit: number): HostSnapshot[] {
    const { hosts, environment } = this.#context;
    const now = environment.clock.now();
    return [...hosts.all()]
      .filter(
        (host) => host.attached > 0 || host.pause.until > now || host.tightestQuota(now)?.remaining === 0,
      )
      .sort((a, b) => b.attached - a.attached)
      .slice(0, limit)
      .map((host) => describeHost(host, environment.clock));
  }

  /** A stored job can outlive its pool. Another pool could take it out by the wrong proxy, so it fails. */
  #withoutPool(job: Job): ReplyChannel {
    const reply = new ReplyChannel({ cancel: () => undefined });
    const message = `The pool "${job.settings.pool}" is not configured on this server. Add it, then retry the batch.`;
    reply.send(unsentOutcome(job, { code: 'connect', message }));
    return reply;
  }
}
