import type { Limit } from './allowance.js';

/** A rule as it is configured: what it leaves out comes from the default rule. */
export interface RuleSettings extends Partial<Limit> {
  /** One bucket for all the hosts that match. */
  shared?: boolean;
}

export interface HostRule extends Limit {
  pattern: string;
  shared: boolean;
}

const BUILT_IN: Limit = { rate: 10, burst: 10, concurrency: 8 };

export function completeLimit({ rate, burst, concurrency }: Partial<Limit>, base: Limit): Limit {
  return {
    rate: rate ?? base.rate,
    burst: burst ?? (rate === undefined ? base.burst : Math.max(1, Math.floor(rate))),
    concurrency: concurrency ?? base.concurrency,
  };
}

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

function toRule(pattern: string, settings: RuleSettings, base: Limit): HostRule {
  return { pattern, shared: settings.shared ?? false, ...completeLimit(settings, base) };
}
