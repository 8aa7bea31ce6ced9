// The panels for workers and hosts.
import type { HostSnapshot, PoolSnapshot } from '../balancer/index.js';
import type { WaitReason } from '../ratelimit/index.js';
import { fill, find, setShare, syncList } from './dom.js';
import { count, span } from './format.js';

export function showWorkers(pools: PoolSnapshot[]): void {
  const all = pools.flatMap(({ workers, depth }) => workers.map((worker) => ({ ...worker, depth })));
  syncList(
    find('#workers'),
    all,
    ({ name }) => name,
    'worker',
    (row, worker) => {
      const { name, load, depth, state, proxy, localAddress, error } = worker;
      const note = state === 'healthy' ? (proxy ?? localAddress ?? '') : (error ?? 'Finishing its requests');
      fill(row, { name, load: `${load} / ${depth}`, note });
      row.dataset.state = state;
      setShare(find('.bar > *', row), load, depth);
    },
  );
}

const REASONS: Record<WaitReason, (host: HostSnapshot) => string> = {
  host_rate: ({ limit }) => `Limit of ${limit.rate} a second`,
  host_concurrency: ({ limit }) => `Limit of ${limit.concurrency} at a time`,
  global_rate: () => 'Global rate limit',
  retry_after: ({ pausedUntil = '' }) =>
    `Retry-After, ${span(Date.parse(pausedUntil) - Date.now() || 0)} left`,
  slowed: ({ slowedTo }) => `429s: slowed to ${slowedTo} a second`,
  quota: ({ quota }) => `Quota, reset in ${span(Date.parse(quota?.resetsAt ?? '') - Date.now() || 0)}`,
  overloaded: ({ narrowedTo }) => `503s: narrowed to ${narrowedTo} at a time`,
  named_limit: ({ limitName }) => `The limit ${limitName}`,
  dns: () => 'Our DNS resolver is failing',
  host_down: () => 'Down, being probed',
  not_answering: () => 'Not answering',
  workers: () => 'No free worker',
};

export function showHosts(hosts: HostSnapshot[]): void {
  syncList(
    find('#hosts'),
    hosts,
    ({ host }) => host,
    'host',
    (row, host) => {
      const { waitingFor } = host;
      fill(row, {
        host: host.host,
        'host-queued': count(host.queued),
        'host-running': count(host.running),
        reason: waitingFor ? REASONS[waitingFor](host) : 'Nothing',
      });
      row.dataset.reason = waitingFor ?? '';
    },
  );
}
