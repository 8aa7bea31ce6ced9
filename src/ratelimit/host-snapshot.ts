import type { WaitReason } from './limit.js';
import type { Rule } from './rule.js';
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
