import type { BatchStatus, JobError } from '../job/index.js';
import type { Api } from './api.js';
import { fill, find, syncList } from './dom.js';
import { count, messageOf } from './format.js';

const PREVIEWED_JOBS = 8;

interface Understood {
  index: number;
  url?: string;
  urls?: string[];
  method?: string;
  error?: JobError;
}

export class SubmitForm {
  readonly #api: Api;
  readonly #refresh: () => void;
  readonly #form = find<HTMLFormElement>('#submit');
  readonly #list = find<HTMLTextAreaElement>('#list');
  readonly #button = find<HTMLButtonElement>('[type=submit]', this.#form);
  /** It stays until it has been accepted, so that an error can be mended with an option. */
  #file: File | undefined;

  constructor(api: Api, refresh: () => void) {
    this.#api = api;
    this.#refresh = refresh;
  }

  connect(): void {
    const form = this.#form;
    const picker = find<HTMLInputElement>('input[type=file]', form);
    form.addEventListener('submit', (event) => {
      event.preventDefault();
      void this.#run(() => this.#send());
    });
    // They hold for the next batch too, and are easily forgotten once they are folded away.
    form.addEventListener('input', () => {
      const given = new FormData(form);
      const fields = [...form.querySelectorAll<HTMLInputElement>('details [name]')];
      const set = fields.filter(({ name }) => String(given.get(name) ?? '').trim()).length;
      fill(form, { 'more-set': set > 0 ? `(${set} set)` : '' });
    });
    this.#list.addEventListener('keydown', ({ key, ctrlKey, metaKey }) => {
      if (key === 'Enter' && (ctrlKey || metaKey)) form.requestSubmit();
    });
    find('#preview').addEventListener(
      'click',
      () => form.reportValidity() && this.#run(() => this.#preview()),
    );
    find('#choose').addEventListener('click', () => picker.click());
    find('#forget').addEventListener('click', () => this.#choose(undefined));
    picker.addEventListener('change', () => {
      this.#choose(picker.files?.[0]);
      picker.value = '';
    });
    // On the whole page, since a file dropped just beside the box would otherwise replace the dashboard.
    for (const type of ['dragover', 'dragleave', 'drop'] as const) {
      document.addEventListener(type, (event) => {
        if (!event.dataTransfer?.types.includes('Files')) return;
        event.preventDefault();
        form.classList.toggle('dropping', type === 'dragover');
        if (type === 'drop') this.#choose(event.dataTransfer.files[0]);
      });
    }
  }

  #choose(file: File | undefined): void {
    this.#file = file;
    this.#list.hidden = file !== undefined;
    this.#list.required = file === undefined;
    find('#chosen').hidden = file === undefined;
    fill(this.#form, { 'file-name': file?.name ?? '' });
    this.#showJobs([]);
    this.#say('');
    if (file) void this.#run(() => this.#preview());
  }

  /** @param work Returns what to tell the user. */
  async #run(work: () => Promise<string>): Promise<void> {
    if (this.#button.ariaDisabled) return;
    this.#button.ariaDisabled = 'true';
    this.#say('Sending…');
    this.#showJobs([]);
    await work().then(
      (text) => this.#say(text),
      (error: unknown) => this.#say(messageOf(error), true),
    );
    this.#button.ariaDisabled = null;
  }

  async #send(): Promise<string> {
    const { total } = await this.#api.json<BatchStatus>('v1/batches', this.#request());
    const source = this.#file ? ` from ${this.#file.name}` : '';
    if (this.#file) this.#choose(undefined);
    else this.#list.value = '';
    this.#refresh();
    return `Accepted ${jobs(total)}${source}.`;
  }

  async #preview(): Promise<string> {
    const [first, unusable]: [Understood[], Understood[]] = [[], []];
    let [total, bad] = [0, 0];
    for await (const job of this.#api.lines<Understood>('v1/batches?dryRun=true', this.#request())) {
      if (job.error) bad++;
      if (++total <= PREVIEWED_JOBS) first.push(job);
      else if (job.error && bad <= PREVIEWED_JOBS) unusable.push(job);
    }
    this.#showJobs([...first, ...unusable]);
    return `Understood as ${jobs(total)}${bad > 0 ? `, of which ${count(bad)} cannot be fetched` : ''}. Nothing has been sent yet.`;
  }

  #request(): RequestInit {
    const query = new URLSearchParams();
    for (const [name, value] of new FormData(this.#form)) {
      for (const each of name === 'extract' ? String(value).split('\n') : [String(value)])
        if (each.trim()) query.append(name, each.trim());
    }
    // As a form, so that the file's name goes with it.
    const upload = new FormData();
    if (this.#file) upload.append('file', this.#file);
    return {
      method: 'POST',
      headers: { 'fetchyard-query': String(query) },
      body: this.#file ? upload : this.#list.value,
    };
  }

  #showJobs(shown: Understood[]): void {
    syncList(
      find('#understood'),
      shown,
      ({ index }) => String(index),
      'example',
      (row, { index, url, urls, method, error, ...rest }) =>
        fill(row, {
          url: [method, url ?? urls?.join(' or ')].filter(Boolean).join(' '),
          message: error?.message ?? JSON.stringify(rest).slice(1, -1).slice(0, 300),
        }),
    );
  }

  #say(text: string, isProblem = false): void {
    const outcome = find('output', this.#form);
    outcome.textContent = text;
    outcome.classList.toggle('problem', isProblem);
  }
}

function jobs(total: number): string {
  return `${count(total)} ${total === 1 ? 'job' : 'jobs'}`;
}
