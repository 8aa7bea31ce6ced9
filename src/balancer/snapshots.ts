// Pools and hosts as the API shows them.

import type { Clock } from '../base/index.js';
import type { HostSnapshot } from '../job/index.js';
import type { Host } from './hosts/host.js';
import type { WorkerPool } from './pools/worker-pool.js';

export const WORKER_STATES = ['healthy', 'set_aside', 'retiring'] as const;

export interface WorkerSnapshot {
  name: string;
  load: number;
  state: (typeof WORKER_STATES)[number];
  /** Without its credentials. */
  proxy?: string;
  localAddress?: string;
  /** Why it was set aside. */
  error?: string;
}

export interface PoolSnapshot {
  name: string;
  depth: number;
  workers: WorkerSnapshot[];
}

export function describePool(pool: WorkerPool): PoolSnapshot {
  const workers = pool.workers.map(
    ({ name, load, wayOut, setAside }, index): WorkerSnapshot => ({
      name,
      load,
      state: index >= pool.size ? 'retiring' : setAside ? 'set_aside' : 'healthy',
      proxy: wayOut.proxy && `${new URL(wayOut.proxy).protocol}//${new URL(wayOut.proxy).host}`,
      localAddress: wayOut.localAddress,
      error: setAside?.reason,
    }),
  );
  return { name: pool.name, depth: pool.depth, workers };
}

export function describeHost(host: Host, clock: Clock): HostSnapshot {
  const { rate, burst, concurrency, pattern } = host.rule;
  const quota = host.tightestQuota(clock.now());
  const obstacle = host.flows.first?.obstacle;
  const pausedMs = host.pause.until - clock.now();
  return {
    host: host.name,
    queued: Math.max(0, host.attached - host.running),
    running: host.running,
    limit: { rate, burst, concurrency, rule: pattern },
    waitingFor: pausedMs > 0 ? 'retry_after' : quota?.remaining === 0 ? 'quota' : obstacle?.reason,
    limitName: obstacle?.name,
    narrowedTo: host.concurrency.limit && Math.floor(host.concurrency.limit),
    quota: quota && {
      remaining: Math.floor(quota.remaining),
      resetsAt: new Date(clock.wall() + quota.resetAt - clock.now()).toISOString(),
    },
    pausedUntil: pausedMs > 0 ? new Date(clock.wall() + pausedMs).toISOString() : undefined,
    slowedTo: host.pace.rate && Math.round(host.pace.rate * 10) / 10,
  };
}
