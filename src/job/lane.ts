// A lane names the limits that a job's first request needs: its host, then its pool.

import { targetOf } from './address.js';
import { firstAddress, type Job } from './job.js';

export function laneOf(job: Job): string {
  const address = firstAddress(job);
  return `${typeof address === 'string' ? targetOf(address).host : ''} ${job.settings.pool}`;
}

export function hostOfLane(lane: string): string {
  return lane.slice(0, lane.indexOf(' '));
}

export function poolOfLane(lane: string): string {
  return lane.split(' ')[1] as string;
}
