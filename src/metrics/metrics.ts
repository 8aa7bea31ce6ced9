import { Counter, collectDefaultMetrics, Gauge, Registry } from 'prom-client';
import {
  type Balancer,
  type BalancerObserver,
  REQUEST_KINDS,
  type RequestKind,
  type WorkerSnapshot,
} from '../balancer/index.js';
import type { Clock } from '../base/index.js';
import type { Batches, Downloads } from '../batches/index.js';
import {
  ERROR_CODES,
  type ErrorCode,
  REFUSAL_CODES,
  type RefusalCode,
  WAIT_REASONS,
  type WaitReason,
} from '../job/index.js';
import type { Cluster } from '../store/index.js';
import type { Transport } from '../workers/index.js';
import { Distribution } from './distribution.js';
import { History } from './history.js';
import { Tallies } from './tallies.js';

const SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60];
const WAIT_SECONDS = [0.001, 0.005, 0.025, 0.1, 0.5, 1, 5, 15, 60, 300, 1800, 7200, 86_400];

export interface Observed {
  balancer: Balancer;
  batches: Batches;
  transports: readonly Transport[];
  cluster: Cluster | undefined;
  downloads: Downloads;
  clock: Clock;
  onError(error: unknown): void;
}

/** Running totals for the dashboard, which draws their differences. */
export interface Totals {
  succeeded: number;
  failed: number;
  /** Jobs that took up to so many seconds, counted cumulatively. */
  durations: { upTo: number; count: number }[];
  timed: number;
  /** Of bodies. A download's are counted as they come. */
  bytes: number;
}

export interface Stats extends Totals {
  queued: number;
  running: number;
  nodes: number;
  /** Milliseconds since 1970. */
  at: number;
  history?: (Totals & { at: number })[] | undefined;
}

export class Metrics implements BalancerObserver {
  readonly #registry = new Registry();
  readonly #accepted = this.#tallies('jobs_accepted_total', 'Jobs accepted, chained ones included.');
  readonly #completed = this.#tallies(
    'jobs_completed_total',
    'Jobs ended, by ok or error code.',
    'pool',
    'outcome',
  );
  readonly #requests = this.#tallies('requests_total', 'Requests that passed the gate.', 'pool', 'kind');
  readonly #bytes = this.#tallies('response_bytes_total', 'Bytes of response bodies, decompressed.');
  readonly #throttled = this.#tallies(
    'throttled_total',
    'Times a host had to wait with work queued.',
    'reason',
  );
  readonly #rejected = this.#tallies('rejected_total', 'API requests refused, by problem code.', 'reason');
  readonly #duration = this.#histogram(
    'fetch_duration_seconds',
    "From a job's first request to its result.",
    SECONDS,
  ).series();
  readonly #wait = this.#histogram(
    'queue_wait_seconds',
    "From a job's acceptance to its first request.",
    WAIT_SECONDS,
  ).series();
  readonly #http = this.#histogram(
    'http_request_duration_seconds',
    'Time to answer an API request.',
    SECONDS,
  );
  readonly #deliveries = this.#tallies(
    'deliveries_total',
    'Tries to POST a callback or pushed results.',
    'channel',
    'outcome',
  );
  #history: History<Totals> | undefined;
  #bytesReceived = 0;
  #observed: Observed | undefined;

  get contentType(): string {
    return this.#registry.contentType;
  }

  /** Adds the gauges. It is a second step because what they read needs the counters first. */
  observe(observed: Observed): void {
    const { balancer, batches, transports, cluster, onError } = observed;
    this.#observed = observed;
    this.#zeroCounters(balancer.poolNames);
    this.#history = new History(observed.clock, () => this.#totals(), onError);
    // The other metrics matter most when the store is down, so these must not fail the scrape.
    const unknown = (error: unknown): number => {
      onError(error);
      return Number.NaN;
    };
    this.#gauge('jobs_queued', 'Jobs that wait. Cluster-wide: every node reports the same queue.', () =>
      batches.countQueued().catch(unknown),
    );
    this.#gauge('jobs_sleeping', 'Queued jobs that wait for their start time or a retry. Cluster-wide.', () =>
      batches.countSleeping().catch(unknown),
    );
    this.#gauge('downloads_held', '1 while files cannot be written or stored. This node only.', () =>
      Number(observed.downloads.isBehind),
    );
    this.#gauge('nodes', 'Live nodes. Cluster-wide.', () => 1 + (cluster?.peers.count ?? 0));
    this.#gauge(
      'jobs_running',
      'Jobs with a request in flight. This node only.',
      () => balancer.tally.running,
    );
    this.#gauge(
      'jobs_in_memory',
      'Stored jobs that are held in memory. This node only.',
      () => batches.jobsInMemory,
    );
    this.#gauge('hosts_known', 'Hosts whose state is in memory. This node only.', () => balancer.knownHosts);
    this.#gauge('sockets_open', 'Sockets to origins, busy or idle. This node only.', () =>
      transports.reduce((sum, transport) => sum + transport.openSockets(), 0),
    );
    this.#gauge('ready', '1 if batches are being accepted. This node only.', () => Number(!batches.refusal));
    this.#workerGauge(
      'worker_load',
      'Requests that a worker is running. This node only.',
      ({ load }) => load,
    );
    this.#workerGauge(
      'worker_slots',
      'Requests that a worker may run; 0 while it is set aside. This node only.',
      ({ state }, depth) => (state === 'healthy' ? depth : 0),
    );
    this.#workerGauge(
      'worker_set_aside',
      '1 while a worker is set aside, for failing or for doing much worse than its peers. This node only.',
      ({ state }) => Number(state === 'set_aside'),
    );
    this.#learntGauge(balancer);
    if (cluster) this.#countStatements(cluster);
    collectDefaultMetrics({ register: this.#registry });
  }

  render(): Promise<string> {
    return this.#registry.metrics();
  }

  async stats(withHistory: boolean): Promise<Stats> {
    const { balancer, batches, cluster, clock } = this.#observed as Observed;
    return {
      ...this.#totals(),
      at: clock.wall(),
      queued: await batches.countQueued(),
      running: balancer.tally.running,
      nodes: 1 + (cluster?.peers.count ?? 0),
      history: withHistory ? this.#history?.readings : undefined,
    };
  }

  async stop(): Promise<void> {
    await this.#history?.stop();
  }

  deliveryTried(channel: string, isDelivered: boolean): void {
    this.#deliveries.add(1, channel, isDelivered ? 'delivered' : 'failed');
  }

  jobsAccepted(count: number): void {
    this.#accepted.add(count);
  }

  jobCompleted(pool: string, code: ErrorCode | undefined): void {
    this.#completed.add(1, pool, code ?? 'ok');
  }

  requestStarted(pool: string, kind: RequestKind): void {
    this.#requests.add(1, pool, kind);
  }

  bytesReceived(bytes: number): void {
    this.#bytes.add(bytes);
    this.#bytesReceived += bytes;
  }

  jobTimed(queuedMs: number, durationMs: number): void {
    this.#wait.observe(queuedMs / 1000);
    this.#duration.observe(durationMs / 1000);
  }

  throttled(reason: WaitReason): void {
    this.#throttled.add(1, reason);
  }

  rejected(reason: RefusalCode): void {
    this.#rejected.add(1, reason);
  }

  requestAnswered(route: string, method: string, status: number, durationMs: number): void {
    this.#http.series(`${method} ${status} ${route}`, { route, method, status }).observe(durationMs / 1000);
  }

  #totals(): Totals {
    const counts = { succeeded: 0, failed: 0 };
    for (const [, outcome, count] of this.#completed.entries()) {
      if (outcome !== 'cancelled') counts[outcome === 'ok' ? 'succeeded' : 'failed'] += count;
    }
    return {
      ...counts,
      bytes: this.#bytesReceived,
      durations: this.#duration.cumulative(),
      timed: this.#duration.count,
    };
  }

  #zeroCounters(pools: Iterable<string>): void {
    this.#accepted.add(0);
    this.#bytes.add(0);
    for (const channel of ['callback', 'push'])
      for (const outcome of ['delivered', 'failed']) this.#deliveries.add(0, channel, outcome);
    for (const reason of WAIT_REASONS) if (reason !== 'workers') this.#throttled.add(0, reason);
    for (const reason of REFUSAL_CODES) this.#rejected.add(0, reason);
    for (const pool of pools) {
      for (const outcome of ['ok', ...ERROR_CODES]) this.#completed.add(0, pool, outcome);
      for (const kind of REQUEST_KINDS) this.#requests.add(0, pool, kind);
    }
  }

  #learntGauge(balancer: Balancer): void {
    const gauge: Gauge = new Gauge({
      name: 'fetchyard_hosts_learnt',
      help: 'Hosts for which a limit has been learnt, by its kind. This node only.',
      labelNames: ['kind'],
      registers: [this.#registry],
      collect: () => {
        for (const [kind, hosts] of Object.entries(balancer.countLearnt())) gauge.set({ kind }, hosts);
      },
    });
  }

  #countStatements(cluster: Cluster): void {
    const counter = new Counter({
      name: 'fetchyard_database_statements_total',
      help: 'Statements that this node sent to PostgreSQL.',
      registers: [this.#registry],
      collect: () => {
        counter.reset();
        counter.inc(cluster.statements);
      },
    });
  }

  #tallies(name: string, help: string, ...labelNames: string[]): Tallies {
    return new Tallies(this.#registry, `fetchyard_${name}`, help, labelNames);
  }

  #histogram(name: string, help: string, bounds: number[]): Distribution {
    return new Distribution(this.#registry, `fetchyard_${name}`, help, bounds);
  }

  #gauge(name: string, help: string, read: () => number | Promise<number>): void {
    const collect = async (): Promise<void> => gauge.set(await read());
    const gauge: Gauge = new Gauge({ name: `fetchyard_${name}`, help, registers: [this.#registry], collect });
  }

  #workerGauge(name: string, help: string, read: (worker: WorkerSnapshot, depth: number) => number): void {
    const collect = (): void => {
      gauge.reset();
      for (const { name: pool, workers, depth } of this.#observed?.balancer.pools() ?? []) {
        for (const worker of workers) gauge.set({ pool, worker: worker.name }, read(worker, depth));
      }
    };
    const labelNames = ['pool', 'worker'];
    const gauge: Gauge = new Gauge({
      name: `fetchyard_${name}`,
      help,
      labelNames,
      registers: [this.#registry],
      collect,
    });
  }
}
