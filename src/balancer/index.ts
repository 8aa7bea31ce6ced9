export { Balancer } from './balancer.js';
export { type BalancerObserver, type LimitSettings, REQUEST_KINDS, type RequestKind } from './environment.js';
export { Bundle, type BundleContents, type BundledJob } from './runs/bundle.js';
export type { FileDestination } from './runs/context.js';
export { CANCELLED } from './runs/job-run.js';
export { ReplyChannel } from './runs/reply-channel.js';
export { Group } from './scheduling/flow.js';
export { type PoolSnapshot, WORKER_STATES, type WorkerSnapshot } from './snapshots.js';
