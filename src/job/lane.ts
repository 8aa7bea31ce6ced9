// A lane names the limits that a job's first request needs: its host, its pool, and if it has any, a
// group of credentials and its named limits.
import { targetOf } from './address.js';
import { firstAddress, type Job, type Settings } from './job.js';

function laneOf(job: Job): string {
  const address = firstAddress(job);
  const { pool, limitNames } = job.settings;
  const lane = `${typeof address === 'string' ? targetOf(address).host : ''} ${pool}`;
  // Only its first digits, since signed requests have a credential each.
  const credential = job.settings.credential.slice(0, 2);
  return credential === '' && limitNames.length === 0 ? lane : [lane, credential, ...limitNames].join(' ');
}

export function namesOfLane(lane: string): string[] {
  return lane.split(' ').slice(3);
}

export function hostOfLane(lane: string): string {
  return lane.slice(0, lane.indexOf(' '));
}

export function poolOfLane(lane: string): string {
  const start = lane.indexOf(' ') + 1;
  const end = lane.indexOf(' ', start);
  return end < 0 ? lane.slice(start) : lane.slice(start, end);
}

/** What decides the parcel that a job is stored in. */
export interface Placement extends Pick<Settings, 'deadlineMs' | 'delayMs' | 'runAt'> {
  readonly lane: string;
}

export function placementOf(job: Job): Placement {
  const { deadlineMs, delayMs, runAt } = job.settings;
  return { lane: laneOf(job), deadlineMs, delayMs, runAt };
}

/** A job that a response adds to its batch, ready to be stored. */
export interface Child extends Placement {
  /** Its spec. */
  readonly json: string;
  /** If set, the job is left out where the batch has met this digest before. */
  readonly once: string | undefined;
}
