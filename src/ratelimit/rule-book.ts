// The rules in force: the configuration's, under those that were set through the API.

import {
  type ListedRule,
  type MatchedRule,
  perSecond,
  type Rule,
  type RuleKind,
  type RuleSettings,
} from '../job/index.js';
import { completeRule } from './rule.js';

export type RuleSets = Record<RuleKind, Record<string, RuleSettings>>;

const BUILT_IN: Rule = { rate: 10, burst: 10, concurrency: 8 };
export const NO_RULE: Rule = { rate: 0, burst: 1, concurrency: 0 };

export class RuleBook {
  readonly global: Rule;
  readonly listed: Record<RuleKind, ListedRule[]> & { global: ListedRule };
  readonly #rules: Record<RuleKind, Map<string, MatchedRule>>;
  /** The patterns of names, the longest first. */
  readonly #wildcards: string[];

  constructor(configured: RuleSets & { global: RuleSettings }, set: RuleSets = { hosts: {}, named: {} }) {
    const settingsOf = (kind: RuleKind): Map<string, RuleSettings> => {
      const merged = new Map(Object.entries(configured[kind]));
      for (const [pattern, own] of Object.entries(set[kind]))
        merged.set(pattern, overlaid(merged.get(pattern), own));
      return merged;
    };
    const hosts = new Map([['default', {}], ...settingsOf('hosts')]);
    const named = settingsOf('named');
    const fallback = completeRule(hosts.get('default') ?? {}, BUILT_IN);
    const list = (kind: RuleKind, rules: Map<string, RuleSettings>, base: Rule): ListedRule[] =>
      [...rules].map(([pattern, settings]) => {
        const source = Object.hasOwn(set[kind], pattern)
          ? 'api'
          : Object.hasOwn(configured[kind], pattern)
            ? 'config'
            : 'built-in';
        return listedRule(pattern, settings, base, source);
      });
    const byPattern = (rules: ListedRule[]): Map<string, MatchedRule> =>
      new Map(
        rules.map(({ periodMs, source: _, ...rule }) => [
          rule.pattern,
          { ...rule, rate: perSecond(rule.rate, periodMs) },
        ]),
      );

    this.global = completeRule(configured.global, NO_RULE);
    this.listed = {
      global: listedRule(
        '*',
        configured.global,
        NO_RULE,
        configured.global.rate === undefined ? 'built-in' : 'config',
      ),
      hosts: list('hosts', hosts, fallback),
      named: list('named', named, NO_RULE),
    };
    this.#rules = { hosts: byPattern(this.listed.hosts), named: byPattern(this.listed.named) };
    this.#wildcards = [...named.keys()]
      .filter((pattern) => pattern.endsWith('*'))
      .sort((a, b) => b.length - a.length);
  }

  /** The rule for the first of a host's patterns that has one. */
  forHost(patterns: readonly string[]): MatchedRule {
    const { hosts } = this.#rules;
    return hosts.get(patterns.find((pattern) => hosts.has(pattern)) ?? 'default') as MatchedRule;
  }

  forName(name: string): MatchedRule | undefined {
    const { named } = this.#rules;
    return (
      named.get(name) ??
      named.get(this.#wildcards.find((pattern) => name.startsWith(pattern.slice(0, -1))) ?? '')
    );
  }
}

/** A new rate brings its own period and burst. */
function overlaid(base: RuleSettings = {}, own: RuleSettings): RuleSettings {
  const { periodMs, burst, ...rest } = base;
  return { ...(own.rate === undefined ? base : rest), ...own };
}

function listedRule(
  pattern: string,
  settings: RuleSettings,
  base: Rule,
  source: ListedRule['source'],
): ListedRule {
  const { shared = false, rate = base.rate, periodMs = 1000 } = settings;
  return { pattern, ...completeRule(settings, base), rate, periodMs, shared, source };
}
