import { completeRule, type Rule } from './rule.js';

/** A rule as it is configured: what it leaves out comes from the default rule. */
export interface RuleSettings extends Partial<Rule> {
  /** One bucket for all the hosts that match. */
  shared?: boolean;
}

export interface HostRule extends Rule {
  pattern: string;
  shared: boolean;
}

const BUILT_IN: Rule = { rate: 10, burst: 10, concurrency: 8 };

export class HostRules {
  readonly #default: HostRule;
  readonly #byPattern = new Map<string, HostRule>();

  constructor({ default: fallback = {}, ...named }: Record<string, RuleSettings>) {
    this.#default = toRule('default', fallback, BUILT_IN);
    for (const [pattern, settings] of Object.entries(named)) {
      this.#byPattern.set(pattern, toRule(pattern, settings, this.#default));
    }
  }

  /** The rule for the first of a host's patterns that has one. */
  pick(patterns: readonly string[]): HostRule {
    for (const pattern of patterns) {
      const rule = this.#byPattern.get(pattern);
      if (rule) return rule;
    }
    return this.#default;
  }
}

function toRule(pattern: string, settings: RuleSettings, base: Rule): HostRule {
  return { pattern, shared: settings.shared ?? false, ...completeRule(settings, base) };
}
