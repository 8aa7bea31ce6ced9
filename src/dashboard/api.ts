import { find } from './dom.js';

/** Session storage, so that the key goes when the tab does. */
const KEY_ITEM = 'fetchyard.key';

export class Api {
  #asking: Promise<void> | undefined;

  get hasKey(): boolean {
    return sessionStorage.getItem(KEY_ITEM) !== null;
  }

  /** Asks for the key for as long as the server wants one. Any other refusal is thrown, in the server's words. */
  async call(path: string, init: RequestInit = {}): Promise<Response> {
    for (;;) {
      const key = sessionStorage.getItem(KEY_ITEM);
      const response = await fetch(path, {
        ...init,
        headers: { ...init.headers, ...(key && { authorization: `Bearer ${key}` }) },
      }).catch((cause: unknown) => {
        // The browser's own "Failed to fetch" would be read as being about the jobs.
        throw new Error('Cannot reach the server', { cause });
      });
      if (response.ok) return response;
      if (response.status !== 401) {
        const isProblem = response.headers.get('content-type') === 'application/problem+json';
        throw new Error(
          isProblem ? (await response.json()).detail : `The server answered ${response.status}.`,
        );
      }
      if (key !== sessionStorage.getItem(KEY_ITEM)) continue;
      this.#asking ??= this.#askForKey(key !== null);
      await this.#asking;
    }
  }

  async json<Body>(path: string, init?: RequestInit): Promise<Body> {
    return (await this.call(path, init)).json();
  }

  /** The values of an NDJSON response. Leaving the loop ends the request. */
  async *lines<Line>(path: string, init?: RequestInit): AsyncIterable<Line> {
    const reader = (await this.call(path, init)).body?.pipeThrough(new TextDecoderStream()).getReader();
    try {
      for (
        let rest = '', read = await reader?.read();
        read?.value !== undefined;
        read = await reader?.read()
      ) {
        const lines = (rest + read.value).split('\n');
        rest = lines.pop() as string;
        for (const line of lines) if (line !== '') yield JSON.parse(line);
      }
    } finally {
      await reader?.cancel();
    }
  }

  /** A link cannot carry the key, so where there is one the file is fetched first. */
  async download(event: Event, { href, download }: HTMLAnchorElement): Promise<void> {
    if (!this.hasKey) return;
    event.preventDefault();
    const url = URL.createObjectURL(await (await this.call(href)).blob());
    Object.assign(document.createElement('a'), { href: url, download }).click();
    setTimeout(() => URL.revokeObjectURL(url), 60_000);
  }

  async #askForKey(wasWrong: boolean): Promise<void> {
    const dialog = find<HTMLDialogElement>('#key-dialog');
    const input = find<HTMLInputElement>('input', dialog);
    find('[role=alert]', dialog).textContent = wasWrong ? 'The server does not know that key.' : '';
    input.value = '';
    dialog.showModal();
    await new Promise((resolve) => dialog.addEventListener('close', resolve, { once: true }));
    if (input.value && input.validity.valid) sessionStorage.setItem(KEY_ITEM, input.value.trim());
    this.#asking = undefined;
  }
}
