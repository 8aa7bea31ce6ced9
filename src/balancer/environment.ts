import type { Clock } from '../base/index.js';
import type { RuleSettings, WaitReason } from '../job/index.js';
import type { RuleSets } from '../ratelimit/index.js';

export const REQUEST_KINDS = ['first', 'retry', 'hedge', 'race', 'redirect'] as const;
export type RequestKind = (typeof REQUEST_KINDS)[number];

export interface BalancerObserver {
  requestStarted(pool: string, kind: RequestKind): void;
  bytesReceived(bytes: number): void;
  /** For each job that sent a request. */
  jobTimed(queuedMs: number, durationMs: number): void;
  throttled(reason: WaitReason): void;
}

export interface LimitSettings extends RuleSets {
  global: RuleSettings;
  /** The longest pause that a `Retry-After` or a quota can ask for. */
  maxPauseMs: number;
  /** How long a backlog waits for a host that has never answered, and for one that was answering. */
  downAfterMs: number;
  outageMs: number;
}

/** What every part of the balancer is given, and takes from nowhere else. */
export interface Environment {
  readonly clock: Clock;
  readonly random: () => number;
  readonly observer: BalancerObserver;
  readonly limits: LimitSettings;
  /** A host asked for a pause, which other nodes need to hear of. For a quota, `#` and the credential follow the origin. */
  readonly onHostPaused: (origin: string, pauseMs: number) => void;
}
