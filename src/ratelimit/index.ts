export { AllOf } from './all-of.js';
export { ClusterLimits } from './cluster/cluster-limits.js';
export type { HostSnapshot } from './host-snapshot.js';
export { AdaptiveConcurrency } from './learnt/adaptive-concurrency.js';
export { AdaptivePace } from './learnt/adaptive-pace.js';
export { LookupPace } from './learnt/lookup-pace.js';
export { Pause } from './learnt/pause.js';
export { Probes } from './learnt/probes.js';
export { Quota } from './learnt/quota.js';
export { type QuotaReading, readQuotas } from './learnt/quota-headers.js';
export { parseHttpDate, retryAfterMs } from './learnt/retry-after.js';
export { type Consumer, type Limit, type LimitSource, WAIT_REASONS, type WaitReason } from './limit.js';
export { localLimits } from './local-limits.js';
export type { Rule, RuleSettings } from './rule.js';
export {
  type ListedRule,
  type MatchedRule,
  NO_RULE,
  RULE_KINDS,
  RULE_SOURCES,
  RuleBook,
  type RuleKind,
  type RuleSets,
} from './rule-book.js';
export { RuleLimit } from './rule-limit.js';
export { PATTERN_SCHEMAS, RULE_SCHEMAS } from './rule-schema.js';
