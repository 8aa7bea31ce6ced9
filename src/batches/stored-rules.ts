import type { Balancer, LimitSettings } from '../balancer/index.js';
import { type ListedRule, Refusal, type RuleKind, type RuleSettings } from '../job/index.js';
import { RuleBook } from '../ratelimit/index.js';
import type { Cluster, Store } from '../store/index.js';
/** The rules that were set through the API. They are kept in the store, and every node follows it. */
export class StoredRules {
  /** Called once new rules are in force. */
  onChange: (() => void) | undefined;
  readonly #store: Store;
  readonly #cluster: Cluster | undefined;
  readonly #balancer: Balancer;
  #configured: LimitSettings;
  #applied = '';
  /** Reads are made in turn, so that an older one is never applied after a newer. */
  #reading: Promise<unknown> = Promise.resolve();

  constructor(store: Store, cluster: Cluster | undefined, balancer: Balancer, configured: LimitSettings) {
    this.#store = store;
    this.#cluster = cluster;
    this.#balancer = balancer;
    this.#configured = configured;
  }

  get listed(): RuleBook['listed'] {
    return this.#balancer.rules.listed;
  }

  /** Applies what the store holds, over the configuration. */
  refresh(configured = this.#configured): Promise<void> {
    const read = async (): Promise<void> => {
      const stored = await this.#store.listRules();
      const stamp = JSON.stringify([configured, stored]);
      if (stamp === this.#applied) return;
      const setOf = (wanted: RuleKind): Record<string, RuleSettings> =>
        Object.fromEntries(
          stored
            .filter(({ kind }) => kind === wanted)
            .map(({ pattern, settings }) => [pattern, JSON.parse(settings)]),
        );
      this.#balancer.setRules(new RuleBook(configured, { hosts: setOf('hosts'), named: setOf('named') }));
      this.#applied = stamp;
      this.onChange?.();
    };
    this.#configured = configured;
    const reading = this.#reading.then(read, read);
    this.#reading = reading;
    return reading;
  }

  async set(kind: RuleKind, pattern: string, settings: RuleSettings): Promise<ListedRule> {
    await this.#store.saveRule({ kind, pattern, settings: JSON.stringify(settings) });
    await this.#changed();
    return this.#find(kind, pattern) ?? this.#refuse(kind, pattern);
  }

  async remove(kind: RuleKind, pattern: string): Promise<void> {
    if (!(await this.#store.removeRule(kind, pattern))) this.#refuse(kind, pattern);
    await this.#changed();
  }

  #changed(): Promise<void> {
    this.#cluster?.announce({ type: 'rules' });
    return this.refresh();
  }

  #find(kind: RuleKind, pattern: string): ListedRule | undefined {
    return this.listed[kind].find((rule) => rule.pattern === pattern);
  }

  #refuse(kind: RuleKind, pattern: string): never {
    const way = this.#find(kind, pattern)
      ? 'Its rule is from the configuration: edit that, or PUT one over it.'
      : 'GET /v1/limits lists them.';
    throw new Refusal('not_found', `No rule for ${JSON.stringify(pattern)} was set through the API. ${way}`);
  }
}
