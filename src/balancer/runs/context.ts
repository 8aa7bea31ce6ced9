import type { DownloadTarget } from '../../workers/index.js';
import type { Environment } from '../environment.js';
import type { HostTable } from '../hosts/host-table.js';
import type { Group } from '../scheduling/flow.js';
import type { Scheduler } from '../scheduling/scheduler.js';
import type { Errands } from './errands.js';
import type { Issuers } from './issuers.js';
import type { Robots } from './robots.js';

/** Deliveries are no jobs, and are left out. */
export interface Tally {
  /** Jobs with a request in flight. */
  running: number;
  /** Unfinished jobs that belong to no batch. */
  callers: number;
}

/** What every job in the balancer works with. */
export interface RunContext {
  readonly environment: Environment;
  readonly scheduler: Scheduler;
  readonly hosts: HostTable;
  readonly issuers: Errands<Issuers>;
  readonly robots: Errands<Robots>;
  readonly tally: Tally;
  /** The group of the jobs that belong to no batch. */
  readonly callers: Group;
}

/** Where a job's file goes. */
export interface FileDestination {
  /** Each of a job's URLs has a slot of its own, and so has a duplicate request. */
  targetFor(slot: number): DownloadTarget;
  /** The disk could not take it. The job's group is to be held back until it can. */
  onTrouble(message: string): void;
}

export interface Submission {
  /** On the balancer's clock. */
  readonly acceptedAt: number;
  /** None for a job whose caller is waiting. */
  readonly group?: Group | undefined;
  /** The jobs for the same host that will follow it from the store. */
  readonly backlog?: { readonly stored: number };
  readonly destination?: FileDestination | undefined;
  /** Whether a long wait for a retry can be handed back, as an outcome with `progress`. */
  readonly isStored?: boolean;
  /** Whether it is being cancelled only to wait in the store. What was asked for it is then still wanted. */
  readonly isWithdrawn?: boolean;
  /** A promise holds the request back. If it gives false, the request gives up its permit and queues again. */
  beforeRequest?(): Promise<boolean> | undefined;
  /** A job that is not idempotent has ended a request, and may still be sent: it never left, or `retryOn` allows it. */
  onRepeatable?(): void;
}
