import type { HostSnapshot, ListedRule, RuleSettings, WaitReason } from '../job/index.js';
import type { Api } from './api.js';
import { attempt, fill, find, showPairs, syncList } from './dom.js';
import { count, span } from './format.js';

const REASONS: Record<WaitReason, (host: HostSnapshot) => string> = {
  host_rate: ({ limit }) => `Limit of ${limit.rate} a second`,
  host_concurrency: ({ limit }) => `Limit of ${limit.concurrency} at a time`,
  global_rate: () => 'Global rate limit',
  retry_after: ({ pausedUntil = '' }) =>
    `Retry-After, ${span(Date.parse(pausedUntil) - Date.now() || 0)} left`,
  slowed: ({ slowedTo }) => `429s: slowed to ${slowedTo} a second`,
  quota: ({ quota }) => `Quota, reset in ${span(Date.parse(quota?.resetsAt ?? '') - Date.now() || 0)}`,
  overloaded: ({ narrowedTo }) => `503s: narrowed to ${narrowedTo} at a time`,
  named_limit: ({ limitName }) => `The limit ${limitName}`,
  dns: () => 'Our DNS resolver is failing',
  host_down: () => 'Down, being probed',
  not_answering: () => 'Not answering',
  workers: () => 'No free worker',
};

export class HostTable {
  readonly #body: HTMLElement;
  #hosts: readonly HostSnapshot[] = [];

  constructor(body: HTMLElement, dialog: LimitDialog) {
    this.#body = body;
    body.addEventListener('click', ({ target }) => {
      const name = (target as HTMLElement).closest('button')?.closest('tr')?.dataset.key;
      const host = this.#hosts.find((each) => each.host === name);
      if (host) dialog.open(host);
    });
  }

  show(hosts: readonly HostSnapshot[]): void {
    this.#hosts = hosts;
    syncList(
      this.#body,
      hosts,
      ({ host }) => host,
      'host',
      (row, host) => {
        const { waitingFor } = host;
        fill(row, {
          host: host.host,
          'host-queued': count(host.queued),
          'host-running': count(host.running),
          reason: waitingFor ? REASONS[waitingFor](host) : 'Nothing',
        });
        find('button', row).ariaLabel = `Limit for ${host.host}`;
        row.dataset.reason = waitingFor ?? '';
      },
    );
  }
}

/** Shows what has been learnt about a host, and changes its limit. */
export class LimitDialog {
  readonly #dialog = find<HTMLDialogElement>('#limit-dialog');
  readonly #rate = find<HTMLInputElement>('[name=rate]', this.#dialog);
  readonly #concurrency = find<HTMLInputElement>('[name=concurrency]', this.#dialog);
  #host = '';
  /** The rule in force when the dialog was opened. */
  #shown = { rule: '', rate: 0 };

  constructor(api: Api, refresh: () => void) {
    find('form', this.#dialog).addEventListener('submit', (event) => {
      const method = (event.submitter as HTMLButtonElement).value;
      if (!method) return;
      event.preventDefault();
      attempt(this.#dialog, async () => {
        await api.call(`v1/limits/hosts/${encodeURIComponent(this.#host)}`, {
          method,
          body: method === 'PUT' ? JSON.stringify(await this.#ruleToSave(api)) : undefined,
        });
        this.#dialog.close();
        refresh();
      });
    });
  }

  open({ host, limit, quota, pausedUntil, slowedTo, narrowedTo }: HostSnapshot): void {
    const until = (time: string): string => span(Date.parse(time) - Date.now());
    this.#host = host;
    this.#shown = limit;
    this.#rate.value = String(limit.rate);
    this.#concurrency.value = String(limit.concurrency);
    fill(this.#dialog, { host, problem: '' });
    showPairs(find('dl', this.#dialog), [
      ['Rule', limit.rule],
      ['Quota', quota && `${count(quota.remaining)} left, and reset in ${until(quota.resetsAt)}`],
      ['Paused', pausedUntil && `for ${until(pausedUntil)} more`],
      ['After 429s', slowedTo && `slowed to ${slowedTo} a second`],
      ['After 503s', narrowedTo && `held to ${narrowedTo} at a time`],
      ['Learnt', !(quota ?? pausedUntil ?? slowedTo ?? narrowedTo) && 'nothing so far'],
    ]);
    this.#dialog.showModal();
  }

  /** A rate that was left alone keeps its period and burst, which the dialog does not show. */
  async #ruleToSave(api: Api): Promise<RuleSettings> {
    const [rate, concurrency] = [this.#rate.valueAsNumber, this.#concurrency.valueAsNumber];
    const { hosts } = await api.json<{ hosts: ListedRule[] }>('v1/limits');
    const old = rate === this.#shown.rate && hosts.find(({ pattern }) => pattern === this.#shown.rule);
    return old
      ? { rate: old.rate, periodMs: old.periodMs, burst: old.burst, concurrency }
      : { rate, concurrency };
  }
}
