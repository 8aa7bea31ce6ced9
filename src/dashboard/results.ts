import type { JobResult } from '../job/index.js';
import type { Api } from './api.js';
import { attempt, fill, find, showPairs, syncList } from './dom.js';
import { count, milliseconds } from './format.js';

const PAGE = 50;
const ROW_FIELDS = 'seq,index,url,ref,ok,status,error,durationMs';
const DETAIL_FIELDS = `${ROW_FIELDS},finalUrl,redirects,headers,extracted,meta,file,sha256,bytes,attempts,worker,queuedMs`;
const SHOWN_BODY_BYTES = 65_536;

/** A batch's results, filtered as they stream past, and one result in full. */
export class ResultTable {
  readonly #api: Api;
  readonly #section = find('#results-panel');
  readonly #only = find<HTMLSelectElement>('#result-kind');
  readonly #search = find<HTMLInputElement>('#result-search');
  readonly #dialog = find<HTMLDialogElement>('#result-dialog');
  /** Replaced whenever the batch or the filter changes. */
  #view = { id: '', rows: [] as JobResult[], wanted: PAGE, after: 0, isReading: false };

  constructor(api: Api) {
    this.#api = api;
    for (const filter of [this.#only, this.#search])
      filter.addEventListener('input', () => attempt(this.#section, () => this.#restart(this.#view.id)));
    find('#more-results').addEventListener('click', () => {
      this.#view.wanted += PAGE;
      attempt(this.#section, () => this.#read());
    });
    find('#results').addEventListener('click', ({ target }) => {
      const seq = (target as HTMLElement).closest('tr')?.dataset.key;
      if (seq) attempt(this.#section, () => this.#open(Number(seq)));
    });
    const link = find<HTMLAnchorElement>('a', this.#dialog);
    link.addEventListener('click', (event) => attempt(this.#section, () => api.download(event, link)));
  }

  /** @param available How many results the batch has. */
  async follow(id: string, available: number): Promise<void> {
    const view = this.#view;
    if (id !== view.id) {
      this.#search.value = '';
      return this.#restart(id);
    }
    if (available <= view.after || view.isReading) return;
    await this.#read();
    if (view.rows.length < view.wanted) view.after = Math.max(view.after, available);
  }

  #restart(id: string): Promise<void> {
    this.#view = { id, rows: [], wanted: PAGE, after: 0, isReading: false };
    return this.#read();
  }

  async #read(): Promise<void> {
    const [view, search] = [this.#view, this.#search.value.trim()];
    const query = new URLSearchParams({
      follow: 'false',
      fields: ROW_FIELDS,
      after: String(view.after),
      ...(this.#only.value && { only: this.#only.value }),
    });
    if (view.isReading || view.rows.length >= view.wanted) return;
    view.isReading = true;
    try {
      for await (const result of this.#api.lines<JobResult>(`v1/batches/${view.id}/results?${query}`)) {
        const { seq = 0, url, ref, status, error } = result;
        view.after = seq;
        if (matches([url, ref, status, error?.code, error?.message].join(' '), search))
          view.rows.push(result);
        if (view.rows.length === view.wanted || view !== this.#view) break;
      }
    } finally {
      view.isReading = false;
    }
    if (view !== this.#view) return;
    syncList(find('#results'), view.rows, ({ seq }) => String(seq), 'result', showRow);
    find('#more-results').hidden = view.rows.length < view.wanted;
  }

  async #open(seq: number): Promise<void> {
    const path = `v1/batches/${this.#view.id}/results`;
    for await (const result of this.#api.lines<JobResult>(
      `${path}?after=${seq - 1}&limit=1&fields=${DETAIL_FIELDS},bodyEncoding`,
    )) {
      const { index, url, error, bytes, redirects = [], headers = {}, bodyEncoding, file } = result;
      const bodyPath = `${path}/${index}/body`;
      const hasBody = (bodyEncoding ?? file) !== undefined && bytes !== 0;
      const start = hasBody
        ? await (
            await this.#api.call(bodyPath, { headers: { range: `bytes=0-${SHOWN_BODY_BYTES - 1}` } })
          ).text()
        : '';
      const rest = (bytes ?? 0) > SHOWN_BODY_BYTES ? '\n…' : '';
      fill(this.#dialog, {
        url,
        body: !hasBody ? 'No body was kept.' : start.includes('\0') ? 'The body is not text.' : start + rest,
      });
      showPairs(find('#result-facts'), [
        ['Status', result.status],
        ['Error', error && `${error.code}: ${error.message}`],
        ...redirects.map((hop): [string, string] => [`Redirect ${hop.status}`, hop.url]),
        ['Final URL', result.finalUrl],
        ['Attempts', result.attempts],
        ['Bytes', bytes && count(bytes)],
        ['File', file],
        ['SHA-256', result.sha256],
        ['Ref', result.ref],
        ['Meta', result.meta],
        ['Extracted', result.extracted],
      ]);
      showPairs(
        find('#result-headers'),
        Object.entries(headers).flatMap(([name, value]) =>
          [value].flat().map((each): [string, string] => [name, each]),
        ),
      );
      Object.assign(find('a', this.#dialog), {
        href: bodyPath,
        download: file?.split('/').at(-1) ?? `body-${index}`,
        hidden: !hasBody,
      });
      this.#dialog.showModal();
    }
  }
}

/** A URL is percent-encoded, and what was typed is not. */
function matches(text: string, search: string): boolean {
  return [search, encodeURI(search)].some((each) => text.toLowerCase().includes(each.toLowerCase()));
}

function showRow(row: HTMLElement, { index = 0, url, ok, status, error, durationMs }: JobResult): void {
  row.className = ok ? 'ok' : error?.code === 'cancelled' ? 'cancelled' : 'failed';
  fill(row, {
    index: String(index),
    url,
    outcome: String(ok || error?.code === 'http_status' ? status : error?.code),
    took: durationMs === undefined ? '' : milliseconds(durationMs),
  });
}
