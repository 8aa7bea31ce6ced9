import type { BatchStatus } from '../job/index.js';
import type { Api } from './api.js';
import { fill, find, setShare, syncList } from './dom.js';
import { showCauses, showExamples } from './failures.js';
import { count, messageOf, span } from './format.js';

const PAGE = 6;

export class BatchList {
  readonly #api: Api;
  readonly #list = find('#batches');
  readonly #refresh: () => void;
  #limit = PAGE;

  constructor(api: Api, refresh: () => void) {
    this.#api = api;
    this.#refresh = refresh;
    this.#list.addEventListener('click', (event) =>
      this.#attempt(event, (row, id) => this.#onClick(event, row, id)),
    );
    // A toggle does not bubble, so it is caught on its way down.
    this.#list.addEventListener(
      'toggle',
      (event) => this.#attempt(event, (row, id) => showExamples(api, row, id)),
      true,
    );
    find('#more').addEventListener('click', () => {
      this.#limit = Math.min(1000, this.#limit * 3);
      refresh();
    });
  }

  async load(): Promise<void> {
    const { batches, next } = await this.#api.json<{ batches: BatchStatus[]; next?: string }>(
      `v1/batches?limit=${this.#limit}`,
    );
    syncList(this.#list, batches, ({ id }) => id, 'batch', showBatch);
    find('#more').hidden = next === undefined;
  }

  #attempt(event: Event, work: (row: HTMLElement, id: string) => Promise<void>): void {
    const row = (event.target as HTMLElement).closest<HTMLElement>('.batch');
    if (!row) return;
    work(row, row.dataset.key ?? '').then(
      () => fill(row, { problem: '' }),
      (error: unknown) => fill(row, { problem: messageOf(error) }),
    );
  }

  async #onClick(event: Event, row: HTMLElement, id: string): Promise<void> {
    const target = event.target as HTMLElement;
    if (target instanceof HTMLAnchorElement && this.#api.hasKey) {
      event.preventDefault();
      return this.#download(target);
    }
    const { action } = target.dataset;
    if (!action || (action === 'cancel' && !confirm(`Cancel the unfinished jobs of ${id}?`))) return;
    await this.#api.call(`v1/batches/${id}/${action}`, { method: 'POST' });
    // These buttons are about to go, and would take the focus with them.
    if (action === 'cancel') row.focus();
    this.#refresh();
  }

  /** A link cannot carry the key, so the file is fetched first. */
  async #download({ href, download }: HTMLAnchorElement): Promise<void> {
    const url = URL.createObjectURL(await (await this.#api.call(href)).blob());
    Object.assign(document.createElement('a'), { href: url, download }).click();
    setTimeout(() => URL.revokeObjectURL(url), 60_000);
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
    callback && `callback ${callback.state}`,
  ];
  row.dataset.state = state;
  row.ariaLabel = `Batch ${id}`;
  fill(row, {
    id,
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
  find('[data-action=retry]', row).hidden = isLive || failed === 0;
  for (const format of ['ndjson', 'csv']) {
    const href = `v1/batches/${id}/results?follow=false&order=input&format=${format}`;
    Object.assign(find(`a.${format}`, row), { href, download: `${id}.${format}` });
  }
  showCauses(row, batch);
}
