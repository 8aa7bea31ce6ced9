import type { BatchStatus } from '../job/index.js';
import type { Api } from './api.js';
import { BatchRows } from './batch-rows.js';
import { find } from './dom.js';

const PAGE = 6;
const UNFINISHED_PAGES = 4;

/** Unfinished batches come first, however old they are. */
export class BatchList {
  readonly #api: Api;
  readonly #rows: BatchRows;
  readonly #state = find<HTMLSelectElement>('#batch-state');
  readonly #name = find<HTMLInputElement>('#batch-name');
  #limit = PAGE;

  constructor(api: Api, refresh: () => void) {
    this.#api = api;
    this.#rows = new BatchRows(api, find('#batches'), refresh);
    for (const filter of [this.#state, this.#name]) filter.addEventListener('input', refresh);
    find('#more').addEventListener('click', () => {
      this.#limit = Math.min(1000, this.#limit * 3);
      refresh();
    });
  }

  async load(): Promise<void> {
    const [state, name] = [this.#state.value, this.#name.value.trim()];
    const pageOf = (states: string, limit: number): Promise<{ batches: BatchStatus[]; next?: string }> =>
      this.#api.json(
        `v1/batches?${new URLSearchParams({ state: states, limit: String(Math.min(1000, limit)), ...(name && { name }) })}`,
      );
    const pages = await Promise.all(
      state
        ? [pageOf(state, this.#limit)]
        : [pageOf('running,paused', this.#limit * UNFINISHED_PAGES), pageOf('done,cancelled', this.#limit)],
    );
    // One that ends between the two reads is in both.
    this.#rows.show([
      ...new Map(pages.flatMap(({ batches }) => batches.map((batch) => [batch.id, batch]))).values(),
    ]);
    find('#batches + .empty').textContent =
      state || name
        ? 'No batch has that state and exactly that name.'
        : 'No batches yet. Paste a list to start one.';
    find('#more').hidden = pages.every(({ next }) => next === undefined);
  }
}
