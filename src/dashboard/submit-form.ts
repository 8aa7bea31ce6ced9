import type { BatchStatus } from '../job/index.js';
import type { Api } from './api.js';
import { find } from './dom.js';
import { count, messageOf } from './format.js';

export function connectSubmitForm(api: Api, refresh: () => void): void {
  const form = find<HTMLFormElement>('#submit');
  const list = find<HTMLTextAreaElement>('textarea', form);
  const picker = find<HTMLInputElement>('input[type=file]', form);
  const button = find<HTMLButtonElement>('[type=submit]', form);
  const outcome = find('output', form);

  function say(text: string, isProblem = false): void {
    outcome.textContent = text;
    outcome.classList.toggle('problem', isProblem);
  }

  async function send(body: string | File | undefined): Promise<void> {
    if (body === undefined || button.ariaDisabled) return;
    const query = new URLSearchParams();
    for (const [name, value] of new FormData(form)) if (value) query.set(name, String(value));
    button.ariaDisabled = 'true';
    say('Sending…');
    try {
      const { total } = await api.json<BatchStatus>(`v1/batches?${query}`, { method: 'POST', body });
      say(
        `Accepted ${count(total)} ${total === 1 ? 'job' : 'jobs'}${body instanceof File ? ` from ${body.name}` : ''}.`,
      );
      if (body === list.value) list.value = '';
      refresh();
    } catch (error) {
      say(messageOf(error), true);
    }
    button.ariaDisabled = null;
    picker.value = '';
  }

  form.addEventListener('submit', (event) => {
    event.preventDefault();
    void send(list.value);
  });
  list.addEventListener('keydown', ({ key, ctrlKey, metaKey }) => {
    if (key === 'Enter' && (ctrlKey || metaKey)) form.requestSubmit();
  });
  find('#choose').addEventListener('click', () => picker.click());
  picker.addEventListener('change', () => void send(picker.files?.[0]));
  // On the whole page, since a file dropped just beside the box would otherwise replace the dashboard.
  for (const type of ['dragover', 'dragleave', 'drop'] as const) {
    document.addEventListener(type, (event) => {
      if (!event.dataTransfer?.types.includes('Files')) return;
      event.preventDefault();
      form.classList.toggle('dropping', type === 'dragover');
      if (type === 'drop') void send(event.dataTransfer.files[0]);
    });
  }
}
