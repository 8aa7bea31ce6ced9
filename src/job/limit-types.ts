// The public shapes of limits, as plain types: the client exports them, and they must need no others.

export interface Rule {
  /** Requests a second; 0 is no limit. */
  rate: number;
  burst: number;
  /** Requests at a time; 0 is no limit. */
  concurrency: number;
}

/** A rule as it is written: its rate is for `periodMs`, and what it leaves out comes from the default rule. */
export interface RuleSettings extends Partial<Rule> {
  periodMs?: number;
  /** One bucket for all the hosts that match. */
  shared?: boolean;
}

export const RULE_KINDS = ['hosts', 'named'] as const;
export type RuleKind = (typeof RULE_KINDS)[number];

export const RULE_SOURCES = ['built-in', 'config', 'api'] as const;

export interface MatchedRule extends Rule {
  pattern: string;
  shared: boolean;
}

/** A rule as the API shows it. Its rate is for `periodMs`. */
export interface ListedRule extends MatchedRule {
  periodMs: number;
  source: (typeof RULE_SOURCES)[number];
}

export const WAIT_REASONS = [
  'host_rate',
  'host_concurrency',
  'global_rate',
  'retry_after',
  'slowed',
  'host_down',
  'not_answering',
  'workers',
  'quota',
  'overloaded',
  'named_limit',
  'dns',
] as const;

export type WaitReason = (typeof WAIT_REASONS)[number];

/** A host's limits, configured and learnt, as the API shows them. */
export interface HostSnapshot {
  host: string;
  queued: number;
  running: number;
  limit: Rule & { rule: string };
  waitingFor?: WaitReason;
  pausedUntil?: string;
  /** Requests a second, while the host is slowed for answering 429. */
  slowedTo?: number;
  /** Requests at a time, while the host is overloaded. */
  narrowedTo?: number;
  /** Of the quotas that it has announced, the one with the least left. */
  quota?: { remaining: number; resetsAt: string };
  /** The named limit, when it waits for one. */
  limitName?: string;
}
