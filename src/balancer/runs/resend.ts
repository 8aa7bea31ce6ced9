// What is not the origin's answer is sent again at once, and costs no retry.
import type { Settings } from '../../job/index.js';
import type { RequestKind } from '../environment.js';
import type { Host } from '../hosts/host.js';
import type { Worker } from '../pools/worker.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { Flight, FlightResult } from './flight.js';
import type { Hop } from './hop.js';

/** For one hop. A server that turns every request away unprocessed must still end the job. */
const MAX_FREE_RESENDS = 8;

/** The request that an attempt is at. The attempt is attached to its host. */
export interface Request {
  readonly hop: Hop;
  readonly host: Host;
  readonly kind: RequestKind;
  readonly remainingMs: number;
  /** The times that this hop was sent again, at no cost in retries. */
  readonly resends: number;
  readonly needsFreshConnection: boolean;
  readonly avoids: Worker | undefined;
  /** The host's, as of the dispatch. */
  issuers: readonly string[] | undefined;
}

/** What the attempt knows of a request that has ended, beside its result. */
export interface Landing {
  readonly flight: Flight;
  readonly isWorkersFault: boolean;
  /** More of its file is on the disk than ever before. */
  readonly gotFurther: boolean;
}

/** Returns what is to differ in the request, if it is to be sent again. */
export function resendOf(
  request: Request,
  { failure }: FlightResult,
  { flight, isWorkersFault, gotFurther }: Landing,
  { pool, settings }: { pool: WorkerPool; settings: Settings },
): Partial<Request> | undefined {
  const { remainingMs, permit, mayHaveBeenSent } = flight;
  const { resends } = request;
  if (mayHaveBeenSent && !settings.idempotent) return undefined;
  if (failure?.fault === 'unprocessed' && failure.wasCrowdedOut) return { remainingMs, resends };
  if (failure?.fault === 'unprocessed') return resends < MAX_FREE_RESENDS ? { remainingMs } : undefined;
  if (gotFurther && settings.retries > 0) return { resends };
  if (failure?.fault === 'stale')
    return request.needsFreshConnection ? undefined : { remainingMs, needsFreshConnection: true };
  const hasAnotherWay = isWorkersFault && resends < pool.size && pool.hasOtherThan(permit.worker);
  const mayTakeIt = !mayHaveBeenSent || failure?.fault === 'way-out' || settings.retries > 0;
  return hasAnotherWay && mayTakeIt ? { avoids: permit.worker } : undefined;
}
