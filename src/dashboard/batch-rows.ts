// A batch as a row, with its buttons. The list and a batch's own page both show them.
import type { BatchStatus } from '../job/index.js';
import type { Api } from './api.js';
import { attempt, fill, find, setShare, syncList } from './dom.js';
import { showCauses, showExamples } from './failures.js';
import { count, span } from './format.js';

/** For the actions that cannot be taken back. */
const QUESTIONS: Record<string, (title: string) => string> = {
  cancel: (title) => `Cancel the unfinished jobs of ${title}?`,
  retry: (title) => `Send the jobs of ${title} that did not succeed again, as a new batch?`,
  delete: (title) => `Delete ${title}, with its results and files?`,
};

export class BatchRows {
  readonly #api: Api;
  readonly #list: HTMLElement;
  readonly #refresh: () => void;

  constructor(api: Api, list: HTMLElement, refresh: () => void) {
    const inRow = (work: (event: Event, row: HTMLElement, id: string) => Promise<void>) => (event: Event) => {
      const row = (event.target as HTMLElement).closest<HTMLElement>('.batch');
      if (row) attempt(row, () => work(event, row, row.dataset.key ?? ''));
    };
    this.#api = api;
    this.#list = list;
    this.#refresh = refresh;
    list.addEventListener(
      'click',
      inRow((event, row, id) => this.#onClick(event, row, id)),
    );
    // A toggle does not bubble, so it is caught on its way down.
    list.addEventListener(
      'toggle',
      inRow((_event, row, id) => showExamples(api, row, id)),
      true,
    );
  }

  show(batches: readonly BatchStatus[]): void {
    syncList(this.#list, batches, ({ id }) => id, 'batch', showBatch);
  }

  async #onClick(event: Event, row: HTMLElement, id: string): Promise<void> {
    const target = event.target as HTMLElement;
    if (target instanceof HTMLAnchorElement && target.download) return this.#api.download(event, target);
    const { action } = target.dataset;
    const question = action && QUESTIONS[action]?.(find('.title', row).textContent ?? id);
    if (!action || (question && !confirm(question))) return;
    if (action === 'delete') return this.#delete(id);
    const query = action === 'retry' ? '?only=failed,cancelled' : '';
    const batch = await this.#api.json<BatchStatus>(`v1/batches/${id}/${action}${query}`, { method: 'POST' });
    // These buttons are about to go, and would take the focus with them.
    if (action === 'cancel') row.focus();
    if (action === 'retry' && location.hash.includes(id)) location.hash = `#/batches/${batch.id}`;
    this.#refresh();
  }

  async #delete(id: string): Promise<void> {
    await this.#api.call(`v1/batches/${id}`, { method: 'DELETE' });
    if (location.hash.includes(id)) location.hash = '#/';
    this.#refresh();
  }
}

function showBatch(row: HTMLElement, batch: BatchStatus): void {
  const { id, state, total, pending, succeeded, failed, cancelled, createdAt, finishedAt, callback } = batch;
  const counts = { ok: succeeded, failed, cancelled };
  const tally = Object.entries(counts).flatMap(([name, jobs]) =>
    jobs > 0 ? [`${count(jobs)} ${name}`] : [],
  );
  const took = finishedAt && `took ${span(Date.parse(finishedAt) - Date.parse(createdAt))}`;
  const history = [
    `${span(Date.now() - Date.parse(createdAt))} ago`,
    took,
    batch.etaMs !== undefined && `${span(batch.etaMs)} left`,
    batch.priority !== 'normal' && `${batch.priority} priority`,
    batch.nextRunAt && `next job due in ${span(Math.max(0, Date.parse(batch.nextRunAt) - Date.now()))}`,
    batch.push && `push ${batch.push.state}`,
    callback && `callback ${callback.state}`,
  ];
  row.dataset.state = state;
  find<HTMLAnchorElement>('a.title', row).href = `#/batches/${id}`;
  row.ariaLabel = `Batch ${id}`;
  fill(row, {
    title: batch.name ?? id,
    state,
    history: history.filter(Boolean).join(' · '),
    progress: `${count(total - pending)} of ${count(total)}`,
    tally: tally.join(' · '),
  });
  for (const [name, jobs] of Object.entries(counts)) setShare(find(`.progress > .${name}`, row), jobs, total);
  find('.progress', row).ariaValueNow = String(Math.floor((100 * (total - pending)) / total));

  const isLive = state === 'running' || state === 'paused';
  const toggle = find('.toggle', row);
  toggle.dataset.action = state === 'paused' ? 'resume' : 'pause';
  fill(row, { toggle: state === 'paused' ? 'Resume' : 'Pause' });
  toggle.hidden = !isLive;
  find('[data-action=cancel]', row).hidden = !isLive;
  find('[data-action=delete]', row).hidden = isLive;
  find('[data-action=retry]', row).hidden = isLive || failed + cancelled === 0;
  fill(row, { retry: cancelled > 0 ? 'Run the rest' : 'Retry failed' });
  find('a.tar', row).hidden = !batch.files;
  for (const format of ['ndjson', 'csv', 'tar']) {
    const href = `v1/batches/${id}/results?follow=false&order=input&format=${format}`;
    Object.assign(find(`a.${format}`, row), { href, download: `${id}.${format}` });
  }
  showCauses(row, batch);
}
