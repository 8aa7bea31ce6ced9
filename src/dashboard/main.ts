import type { HostSnapshot, PoolSnapshot } from '../balancer/index.js';
import type { Stats } from '../metrics/index.js';
import { Api } from './api.js';
import { BatchList } from './batch-list.js';
import { showHosts, showWorkers } from './capacity.js';
import { find } from './dom.js';
import { messageOf } from './format.js';
import { Overview } from './overview.js';
import { connectSubmitForm } from './submit-form.js';

const REFRESH_MS = 1000;

async function run(): Promise<never> {
  let refreshNow = (): void => undefined;
  const api = new Api();
  const overview = new Overview();
  const batches = new BatchList(api, () => refreshNow());
  const status = find('#status');
  connectSubmitForm(api, () => refreshNow());

  function showStatus(state: string, text: string): void {
    status.dataset.state = state;
    if (status.textContent !== text) status.textContent = text;
  }

  async function refresh(): Promise<void> {
    const stats = await api.json<Stats>('v1/stats');
    overview.update(stats);
    await Promise.all([
      api.json<{ pools: PoolSnapshot[] }>('v1/pools').then(({ pools }) => showWorkers(pools)),
      api.json<{ hosts: HostSnapshot[] }>('v1/hosts?limit=8').then(({ hosts }) => showHosts(hosts)),
      batches.load(),
    ]);
    showStatus('live', stats.nodes > 1 ? `Live · one of ${stats.nodes} nodes` : 'Live');
  }

  for (;;) {
    const due = new Promise<void>((resolve) => {
      refreshNow = resolve;
      setTimeout(resolve, REFRESH_MS);
    });
    if (!document.hidden) {
      await refresh().catch((error: unknown) =>
        showStatus('down', error instanceof TypeError ? 'Cannot reach the server' : messageOf(error)),
      );
    }
    await due;
  }
}

await run();
