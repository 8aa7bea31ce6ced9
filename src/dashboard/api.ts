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
      const response = await fetch(path, { ...init, headers: key ? { authorization: `Bearer ${key}` } : {} });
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
