import type { PoolSnapshot } from '../balancer/index.js';
import { fill, find, setShare, syncList } from './dom.js';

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
