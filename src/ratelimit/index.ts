export { AdaptivePace } from './adaptive-pace.js';
export type { Consumer, Limit, LimitSource, Slots, Tokens } from './allowance.js';
export { ClusterLimits } from './cluster-limits.js';
export { completeLimit, type HostRule, HostRules, type RuleSettings } from './host-rules.js';
export { localLimits } from './local-limits.js';
export { retryAfterMs } from './retry-after.js';
