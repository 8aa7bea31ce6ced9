// The one place where the parts meet. `serve`, `fetch` and the tests all start here.
import type { Logger } from 'pino';
import { ApiServer } from '../api/index.js';
import { Balancer } from '../balancer/index.js';
import { type Clock, SystemClock, VERSION } from '../base/index.js';
import {
  Batches,
  Downloads,
  type DownloadsOptions,
  Readers,
  StoredPauses,
  StoredRules,
} from '../batches/index.js';
import { type Config, checkExposure, socketBudget } from '../config/index.js';
import { KiB, messageOf } from '../job/index.js';
import { Metrics } from '../metrics/index.js';
import { ClusterLimits, localLimits } from '../ratelimit/index.js';
import { openFiles, openStore } from '../store/index.js';
import {
  type DefaultProxy,
  DirectTransport,
  defaultProxyOf,
  ThreadTransport,
  type Transport,
} from '../workers/index.js';
import { createLog, errorReporter } from './log.js';
import { warningsAbout } from './warnings.js';

const HOUR_MS = 3_600_000;
const DRAIN_CHECK_MS = 10;
/** The window's share of memory for each job that it may hold. */
const BYTES_A_QUEUED_JOB = 2 * KiB;

export interface Service {
  url: string;
  balancer: Balancer;
  batches: Batches;
  transports: readonly Transport[];
  /** Takes over the `limits` and `hosts` of what `read` gives. If it throws, that is logged, and nothing changes. */
  reload(read: () => Config): Promise<void>;
  /** Lets running requests finish, for up to the grace period, and leaves the rest queued. */
  stop(graceMs?: number): Promise<void>;
}

export async function startService(
  config: Config,
  clock: Clock = new SystemClock(),
  log: Logger = createLog(config.server.logLevel),
  knownFiles: DownloadsOptions['knownFiles'] = undefined,
): Promise<Service> {
  checkExposure(config.server);
  const defaultProxy =
    config.egress.proxy === undefined ? undefined : defaultProxyOf(config.egress.proxy, process.env);
  for (const warning of warningsAbout(config)) log.warn(warning);
  const onError = errorReporter(log, clock);
  const files = await openFiles(config.store);
  const { store, cluster, close: closeStore } = await openStore(config.store, clock, onError);
  const metrics = new Metrics();
  const transports = createTransports(config, defaultProxy, idleSocketsFor(config, log), onError);
  // A job that is marked as sent must not then wait for a thread to start, since a crash would lose it.
  await Promise.all(transports.map(({ ready }) => ready));
  const clusterLimits = cluster && new ClusterLimits(cluster, clock, Math.random, onError);
  const pauses = new StoredPauses(store, cluster, clock, onError);
  const balancer = new Balancer({
    environment: {
      clock,
      random: Math.random,
      observer: metrics,
      limits: config.limits,
      onHostPaused: (subject, pauseMs) => pauses.add(subject, pauseMs),
    },
    pools: config.pools,
    limitSource: clusterLimits ?? localLimits,
    transports,
    maxCallers: config.server.maxCallers,
    maxUndeliveredBytes: config.memory.bodyBytes / 2,
  });
  const rules = new StoredRules(store, cluster, balancer, config.limits);
  await rules.refresh();
  await pauses.restoreTo(balancer);
  const offerings = {
    poolNames: balancer.poolNames,
    keepsFiles: !cluster || config.store.files !== undefined,
    hasLimit: (name: string) => balancer.hasLimit(name),
    wallTime: () => clock.wall(),
  };
  const downloads = new Downloads({
    files,
    minFreeBytes: config.store.minFreeBytes,
    knownFiles,
    clock,
    onError,
  });
  const readers = new Readers();
  const batches = new Batches({
    readers,
    offerings,
    files,
    downloads,
    rules,
    store,
    cluster,
    balancer,
    clock,
    defaults: config.defaults,
    maxQueuedJobs: config.store.maxQueuedJobs,
    retentionMs: config.store.retentionHours * HOUR_MS,
    window: { jobs: config.memory.queuedJobs, bytes: config.memory.queuedJobs * BYTES_A_QUEUED_JOB },
    callbacks: config.callbacks,
    observer: metrics,
    onFinished: ({ id, state, succeeded, failed, cancelled }) =>
      log.info({ batch: id, state, succeeded, failed, cancelled }, 'batch finished'),
    onGivenUp: ({ batch, channel }, error) =>
      log.warn({ batch: batch.id, channel, error }, 'delivery given up'),
    onError,
  });
  metrics.observe({ balancer, batches, transports, cluster, downloads, clock, onError });
  const api = new ApiServer({
    settings: config.server,
    version: VERSION,
    offerings,
    readers,
    defaults: config.defaults,
    balancer,
    batches,
    rules,
    metrics,
    clock,
    onAccepted: ({ id, total }) => log.info({ batch: id, total }, 'batch accepted'),
    onError,
  });

  let stopBy = Number.POSITIVE_INFINITY;
  let stopping: Promise<void> | undefined;
  async function shutDown(): Promise<void> {
    batches.drain();
    log.info({ running: balancer.tally.running }, 'draining');
    while ((balancer.tally.running + balancer.tally.callers > 0 || batches.isBusy) && clock.now() < stopBy) {
      await new Promise<void>((resolve) => clock.at(clock.now() + DRAIN_CHECK_MS, resolve));
    }
    await batches.stop();
    await api.close();
    balancer.cancelErrands();
    await readers.close();
    await pauses.stop();
    await metrics.stop();
    await Promise.all([clusterLimits?.close(), ...transports.map((transport) => transport.close())]);
    files.store.close?.();
    await closeStore();
    log.info('stopped');
  }
  function stop(graceMs = config.server.shutdownGraceMs): Promise<void> {
    stopBy = Math.min(stopBy, clock.now() + graceMs);
    stopping ??= shutDown();
    return stopping;
  }

  async function reload(read: () => Config): Promise<void> {
    try {
      const { limits, hosts } = read();
      // The balancer reads the times in this object as it needs them.
      Object.assign(config.limits, limits);
      for (const transport of transports) transport.setHosts(hosts);
      await rules.refresh(limits);
      log.info('reloaded limits and hosts');
    } catch (error) {
      log.error(`The settings were not reloaded. ${messageOf(error)}`);
    }
  }

  const url = await api.listen().catch(async (error: unknown) => {
    await stop(0);
    throw error;
  });
  log.info({ url, version: VERSION, store: cluster ? 'postgres' : 'sqlite' }, 'started');
  return { url, balancer, batches, transports, reload, stop };
}

/** Idle connections get what the slots leave of the limit on open files. */
function idleSocketsFor({ pools, egress }: Config, log: Logger): number {
  const slots = Object.values(pools).reduce(
    (sum, { workers, depth }) => sum + depth * (typeof workers === 'number' ? workers : workers.length),
    0,
  );
  const budget = socketBudget();
  if (slots > budget)
    log.warn(
      { slots, budget },
      'The pools have more slots than the limit on open files allows. Raise ulimit -n.',
    );
  return Math.min(egress.maxIdleSockets, Math.max(Math.floor(budget / 8), budget - slots));
}

function createTransports(
  { threads, egress, hosts, memory }: Config,
  defaultProxy: DefaultProxy | undefined,
  maxIdleSockets: number,
  onLost: (error: unknown) => void,
): Transport[] {
  const shares = Math.max(1, threads);
  const settings = {
    egress: { ...egress, maxIdleSockets: Math.floor(maxIdleSockets / shares) },
    hosts,
    defaultProxy,
    bodyBytes: memory.bodyBytes / shares,
    userAgent: `Fetchyard/${VERSION}`,
  };
  if (threads === 0) return [new DirectTransport(settings)];
  return Array.from({ length: threads }, () => new ThreadTransport(settings, onLost));
}
