import type { BatchStatus, HostSnapshot } from '../job/index.js';
import type { Api } from './api.js';
import { BatchRows } from './batch-rows.js';
import { attempt, fill, find, showPairs } from './dom.js';
import { count, span } from './format.js';
import type { HostTable } from './hosts.js';
import { ResultTable } from './results.js';

const RATE_WINDOW_MS = 10_000;

/** One batch: how fast it goes, what it waits for, and its results. */
export class BatchPage {
  readonly #api: Api;
  readonly #hosts: HostTable;
  readonly #row: BatchRows;
  readonly #results: ResultTable;
  readonly #page = find('#batch-page');
  readonly #priority = find<HTMLSelectElement>('#priority');
  #id = '';
  #readings: { at: number; done: number }[] = [];

  constructor(api: Api, hosts: HostTable, refresh: () => void) {
    this.#api = api;
    this.#hosts = hosts;
    this.#row = new BatchRows(api, find('#this-batch'), refresh);
    this.#results = new ResultTable(api);
    this.#priority.addEventListener('change', () =>
      attempt(find('#this-batch'), async () => {
        await api.call(`v1/batches/${this.#id}`, {
          method: 'PATCH',
          body: JSON.stringify({ priority: this.#priority.value }),
        });
        refresh();
      }),
    );
  }

  async load(id: string): Promise<void> {
    if (id !== this.#id) this.#readings = [];
    this.#id = id;
    this.#page.hidden = this.#readings.length === 0;
    const [batch, { hosts }] = await Promise.all([
      this.#api.json<BatchStatus>(`v1/batches/${id}`),
      this.#api.json<{ hosts: HostSnapshot[] }>(`v1/batches/${id}/hosts?limit=8`),
    ]);
    const { total, pending, failed, etaMs, nextRunAt, nextRetry, statuses = {}, push, callback } = batch;
    const rate = this.#rateOf(batch);
    this.#page.hidden = false;
    this.#row.show([batch]);
    this.#hosts.show(batch.state === 'paused' ? [] : hosts);
    fill(this.#page, {
      'batch-rate': rate === undefined ? '–' : rate < 10 ? rate.toFixed(1) : count(rate),
      'batch-left': etaMs === undefined ? '–' : span(etaMs),
      'batch-pending': count(pending),
      'batch-failed': count(failed),
      'no-hosts':
        batch.state === 'paused'
          ? 'It is paused.'
          : nextRunAt
            ? `Its next job is due in ${span(Date.parse(nextRunAt) - Date.now())}.`
            : 'It waits for no host on this node.',
    });
    if (document.activeElement !== this.#priority) this.#priority.value = batch.priority;
    showPairs(find('#facts'), [
      ['Id', id],
      ['Next job due', nextRunAt && new Date(nextRunAt).toLocaleString()],
      [
        'Next retry',
        nextRetry &&
          `Job ${nextRetry.index}, after attempt ${nextRetry.attempts}. ${nextRetry.lastFailure ?? ''}`,
      ],
      ...Object.entries(batch.errors ?? {}).map(([code, jobs]): [string, string] => [
        `Failed as ${code}`,
        count(jobs),
      ]),
      ...Object.entries(statuses).map(([status, jobs]): [string, string] => [
        `Failed with ${status}`,
        count(jobs),
      ]),
      ['Results pushed', push && `${count(push.delivered)}, ${push.state}. ${push.lastError?.message ?? ''}`],
      ['Callback', callback && `${callback.state}. ${callback.lastError?.message ?? ''}`],
    ]);
    await this.#results.follow(id, total - pending);
  }

  /** Over the last few seconds, or for a batch that has ended, over its whole run. */
  #rateOf({ succeeded, failed, createdAt, finishedAt }: BatchStatus): number | undefined {
    const latest = { at: performance.now(), done: succeeded + failed };
    this.#readings = [...this.#readings.filter(({ at }) => latest.at - at < RATE_WINDOW_MS), latest];
    if (finishedAt) return (latest.done * 1000) / Math.max(1, Date.parse(finishedAt) - Date.parse(createdAt));
    const [first = latest] = this.#readings;
    return latest.at - first.at < 500
      ? undefined
      : ((latest.done - first.done) * 1000) / (latest.at - first.at);
  }
}
