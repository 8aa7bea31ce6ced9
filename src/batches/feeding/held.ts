// What is in memory of the stored queue: batches, their lanes, and the parcels claimed for those.
import { type Convoy, JobGroup } from '../../balancer/index.js';
import { Place } from '../../base/index.js';
import type { BatchState, Settings } from '../../job/index.js';
import type { Parcel } from '../../store/index.js';
import type { HeldJob } from './held-job.js';

export class HeldBatch {
  readonly key: number;
  readonly defaults: Settings;
  /** Its creation, on the balancer's clock. */
  readonly createdAt: number;
  readonly group = new JobGroup();
  readonly lanes = new Map<string, Lane>();
  readonly parcels = new Set<HeldParcel>();
  /** Among the batches whose lanes are being listed. */
  readonly scanPlace: Place<HeldBatch> = new Place(this);
  state: BatchState = 'running';
  total = 0;
  /** The last lane listed. */
  scanCursor = '';
  /** Lanes behind the cursor may have gained parcels. */
  needsRescan = false;
  /** When to look for stored jobs whose deadline has come. */
  dueAt = 0;

  constructor(key: number, defaults: Settings, createdAt: number) {
    this.key = key;
    this.defaults = defaults;
    this.createdAt = createdAt;
  }
}

export class Lane {
  readonly batch: HeldBatch;
  readonly name: string;
  readonly parcels = new Set<HeldParcel>();
  /** Among the lanes that want more. */
  readonly hungryPlace: Place<Lane> = new Place(this);
  /** Among the lanes that hold jobs, the longest unfed first. */
  readonly fedPlace: Place<Lane> = new Place(this);
  /** Jobs in memory, and those of them that have yet to send a request. */
  held = 0;
  unstarted = 0;
  /** Jobs that have sent a request and have yet to end. */
  underWay = 0;
  /** Parcels to claim at a time. It grows while the lane keeps running dry. */
  appetite = 1;
  /** More is claimed when `unstarted` falls to this. */
  lowWater = 0;
  isExhausted = false;

  constructor(batch: HeldBatch, name: string) {
    this.batch = batch;
    this.name = name;
  }
}

export interface HeldParcel {
  readonly parcel: Parcel;
  readonly batch: HeldBatch;
  /** None for a parcel that was claimed only to be ended. */
  readonly lane: Lane | undefined;
  /** On the balancer's clock. */
  readonly acceptedAt: number;
  /** By position, those that have been made and have yet to end. */
  readonly jobs: (HeldJob | undefined)[];
  /** Those that have yet to be made. */
  convoy: Convoy | undefined;
  /** Jobs that are neither committed nor withdrawn. */
  open: number;
  hasWithdrawn: boolean;
}
