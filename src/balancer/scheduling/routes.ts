// Which gates a flow must pass, and in what order. The narrowest come first, so that each gate has
// few different routes leading on from it.

import type { MatchedRule, Rule } from '../../job/index.js';
import { type LimitSource, LookupPace, NO_RULE, RuleBook, RuleLimit } from '../../ratelimit/index.js';
import type { Environment } from '../environment.js';
import type { Host } from '../hosts/host.js';
import type { Group, Router, Traveller } from './flow.js';
import { Gate, type GateKeeper, type Leg } from './gate.js';
import { GateTable } from './gate-table.js';

const NAMED = { rate: 'named_limit', concurrency: 'named_limit' } as const;
const GLOBAL = { rate: 'global_rate', concurrency: 'global_rate' } as const;
const SHARED = { rate: 'host_rate', concurrency: 'host_rate' } as const;

export class Routes implements Router {
  rules: RuleBook;
  readonly global: Gate<RuleLimit>;
  readonly lookups: Gate<LookupPace>;
  readonly named: GateTable<RuleLimit>;
  readonly #shared = new Map<string, Gate<RuleLimit>>();
  readonly #source: LimitSource;
  readonly #keeper: GateKeeper;
  #changes = 0;

  constructor({ limits }: Environment, source: LimitSource, keeper: GateKeeper) {
    this.rules = new RuleBook(limits);
    this.#source = source;
    this.#keeper = keeper;
    this.global = new Gate(
      keeper,
      (gate) => new RuleLimit(source, 'rule global', this.rules.global, GLOBAL, gate),
    );
    this.lookups = new Gate(keeper, () => new LookupPace(limits));
    this.named = new GateTable(
      keeper,
      (name, gate) =>
        new RuleLimit(source, `named ${name}`, this.rules.forName(name) ?? NO_RULE, NAMED, gate),
    );
  }

  /** A name whose rule has gone is no limit for the jobs that were accepted with it. */
  setRules(rules: RuleBook): void {
    this.rules = rules;
    this.#changes++;
    const apply = (gate: Gate<RuleLimit>, rule: Rule): void => {
      gate.limit.setRule(rule);
      gate.wake();
    };
    apply(this.global, rules.global);
    for (const [name, gate] of this.named.entries()) apply(gate, rules.forName(name) ?? NO_RULE);
    for (const [pattern, gate] of this.#shared) {
      const rule = rules.forHost([pattern]);
      apply(gate, rule.shared && rule.pattern === pattern ? { ...rule, concurrency: 0 } : NO_RULE);
    }
  }

  stampOf({ host, group }: Traveller): number {
    return this.#changes * 4 + (host.quotas ? 2 : 0) + Number(this.#waitsForLookups(host, group));
  }

  legsOf({ host, group, credential, names, isOfDeliveries }: Traveller): Leg[] {
    const legs: Leg[] = [{ gate: host.gate }];
    if (host.quotas) legs.unshift({ gate: host.quotas.obtain(credential) });
    if (isOfDeliveries) legs.unshift({ gate: host.gateForDeliveries() });
    if (host.rule.shared && host.rule.rate > 0) legs.push({ gate: this.#sharedGate(host.rule) });
    if (this.#waitsForLookups(host, group)) legs.push({ gate: this.lookups });
    let narrow = 0;
    for (const name of names) {
      const isOneOfMany = this.rules.forName(name)?.pattern !== name;
      legs.splice(isOneOfMany ? narrow++ : legs.length, 0, { gate: this.named.obtain(name), name });
    }
    if (this.rules.global.rate > 0) legs.push({ gate: this.global });
    return legs;
  }

  /** A caller would rather have the error. */
  #waitsForLookups(host: Host, group: Group): boolean {
    return this.lookups.limit.isHolding && host.needsLookup && !group.isOfCallers;
  }

  #sharedGate(rule: MatchedRule): Gate {
    const limitFor = (gate: Gate): RuleLimit =>
      new RuleLimit(this.#source, `rule ${rule.pattern}`, { ...rule, concurrency: 0 }, SHARED, gate);
    const gate = this.#shared.get(rule.pattern) ?? new Gate(this.#keeper, limitFor);
    this.#shared.set(rule.pattern, gate);
    return gate;
  }
}
