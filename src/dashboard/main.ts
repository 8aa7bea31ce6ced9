import type { PoolSnapshot } from '../balancer/index.js';
import type { HostSnapshot } from '../job/index.js';
import type { Stats } from '../metrics/index.js';
import { Api } from './api.js';
import { BatchList } from './batch-list.js';
import { BatchPage } from './batch-page.js';
import { find } from './dom.js';
import { messageOf } from './format.js';
import { HostTable, LimitDialog } from './hosts.js';
import { Overview } from './overview.js';
import { SubmitForm } from './submit-form.js';
import { showWorkers } from './workers.js';

const REFRESH_MS = 1000;

async function run(): Promise<never> {
  let wake = (): void => undefined;
  const refreshNow = (): void => wake();
  const api = new Api();
  const overview = new Overview();
  const limitDialog = new LimitDialog(api, refreshNow);
  const hostTable = new HostTable(find('#hosts'), limitDialog);
  const batches = new BatchList(api, refreshNow);
  const batchPage = new BatchPage(api, new HostTable(find('#batch-hosts'), limitDialog), refreshNow);
  const status = find('#status');
  new SubmitForm(api, refreshNow).connect();
  addEventListener('hashchange', refreshNow);

  function showStatus(state: string, text: string): void {
    status.dataset.state = state;
    if (status.textContent !== text) status.textContent = text;
  }

  /** A server that answers may still be unable to run anything, as when its store is full. */
  async function showLive(text: string): Promise<void> {
    await api.call('readyz');
    showStatus('live', text);
  }

  async function refresh(): Promise<void> {
    const id = /^#\/batches\/(\w+)$/.exec(location.hash)?.[1];
    find('#overview').hidden = id !== undefined;
    if (id) return batchPage.load(id).then(() => showLive('Live'));
    find('#batch-page').hidden = true;
    const stats = await api.json<Stats>(`v1/stats?history=${overview.hasGap}`);
    overview.update(stats);
    await Promise.all([
      api.json<{ pools: PoolSnapshot[] }>('v1/pools').then(({ pools }) => showWorkers(pools)),
      api.json<{ hosts: HostSnapshot[] }>('v1/hosts?limit=8').then(({ hosts }) => hostTable.show(hosts)),
      batches.load(),
    ]);
    await showLive(stats.nodes > 1 ? `Live · one of ${stats.nodes} nodes` : 'Live');
  }

  for (;;) {
    const due = new Promise<void>((resolve) => {
      wake = resolve;
      setTimeout(resolve, REFRESH_MS);
    });
    if (!document.hidden) {
      await refresh().catch((error: unknown) => showStatus('down', messageOf(error)));
    }
    await due;
  }
}

await run();
