export { Balancer } from './balancer.js';
export {
  type BalancerObserver,
  REQUEST_KINDS,
  type RequestKind,
  WAIT_REASONS,
  type WaitReason,
} from './environment.js';
export { Convoy, type ConvoyMember, type Manifest } from './runs/convoy.js';
export { CANCELLED } from './runs/job-run.js';
export { ReplyChannel } from './runs/reply-channel.js';
export { JobGroup } from './scheduling/host-queue.js';
export { type HostSnapshot, type PoolSnapshot, WORKER_STATES, type WorkerSnapshot } from './snapshots.js';
