// Jobs are stored in parcels: a few jobs of one batch that share a lane, which is a host and a
// pool. A row and its index entries then cost a thirtieth each, and a bit mask says which are left.
import { type Job, type JobSpec, KiB, type Placement, placementOf } from '../job/index.js';

/** The masks fit a signed 32-bit integer. */
export const MAX_PARCEL_JOBS = 30;
const FULL_PARCEL_LENGTH = 32 * KiB;

export interface ParcelDraft {
  lane: string;
  size: number;
  /** JSON: index, spec, index, spec… */
  jobs: string;
  /** When the jobs were accepted, or when their delay ends, counted from the batch's creation. */
  addedMs: number;
  /** Their deadline, counted from the same time. */
  dueMs: number | null;
  /** If either is set, the parcel sleeps until then: a time counted in the same way, or a time of day. */
  wakeMs: number | null;
  wakeAt: number | null;
}

export interface Parcel {
  readonly id: number;
  readonly batch: number;
  readonly lane: string;
  readonly jobs: string;
  readonly addedMs: number;
  /** The jobs that had no result at the time of the claim. */
  readonly pending: number;
  /** Those that were marked as sent. */
  readonly started: number;
  /** Tells this claim from any other on the same parcel. */
  readonly fence: string;
}

export interface ParcelJob {
  /** Among the parcel's pending jobs. */
  position: number;
  bit: number;
  index: number;
  spec: JobSpec;
}

export function maskOf(size: number): number {
  return 2 ** size - 1;
}

export function countJobs(mask: number): number {
  let count = 0;
  for (let rest = mask; rest !== 0; rest &= rest - 1) count++;
  return count;
}

export function pendingJobs({ jobs, pending }: Pick<Parcel, 'jobs' | 'pending'>): ParcelJob[] {
  const flat = JSON.parse(jobs) as (number | JobSpec)[];
  const found: ParcelJob[] = [];
  for (let at = 0, bit = 1; at < flat.length; at += 2, bit <<= 1) {
    if (pending & bit)
      found.push({ position: found.length, bit, index: flat[at] as number, spec: flat[at + 1] as JobSpec });
  }
  return found;
}

interface OpenParcel extends Omit<ParcelDraft, 'size' | 'jobs'> {
  /** Each job's index, then its JSON. A string that grew with each job would leave far more to collect. */
  entries: (number | string)[];
  length: number;
}

export class ParcelPacker {
  readonly #addedMs: number;
  readonly #open = new Map<string, OpenParcel>();
  #full: ParcelDraft[] = [];
  #fullLength = 0;
  #openLength = 0;

  constructor(addedMs: number) {
    this.#addedMs = addedMs;
  }

  get fullLength(): number {
    return this.#fullLength;
  }

  get openParcels(): number {
    return this.#open.size;
  }

  get openLength(): number {
    return this.#openLength;
  }

  add(index: number, spec: JobSpec, job: Job): void {
    this.addJson(index, JSON.stringify(spec), placementOf(job));
  }

  addJson(index: number, json: string, { lane, deadlineMs, delayMs, runAt }: Placement): void {
    const isTimed = deadlineMs !== undefined || delayMs > 0 || runAt !== undefined;
    // A parcel wakes and expires as a whole, so only jobs with the same times share it.
    const key = isTimed ? `${lane} ${deadlineMs} ${delayMs} ${runAt}` : lane;
    let parcel = this.#open.get(key);
    if (!parcel) {
      const addedMs = this.#addedMs + delayMs;
      const dueMs = deadlineMs === undefined ? null : addedMs + deadlineMs;
      const wakeMs = delayMs > 0 ? addedMs : null;
      parcel = { lane, addedMs, dueMs, wakeMs, wakeAt: runAt ?? null, entries: [], length: 0 };
      this.#open.set(key, parcel);
    }
    parcel.entries.push(index, json);
    parcel.length += json.length;
    this.#openLength += json.length;
    if (parcel.entries.length === 2 * MAX_PARCEL_JOBS || parcel.length >= FULL_PARCEL_LENGTH)
      this.#seal(key, parcel);
  }

  takeFull(): ParcelDraft[] {
    const full = this.#full;
    this.#full = [];
    this.#fullLength = 0;
    return full;
  }

  takeAll(): ParcelDraft[] {
    for (const [key, parcel] of this.#open) this.#seal(key, parcel);
    return this.takeFull();
  }

  #seal(key: string, { lane, addedMs, dueMs, wakeMs, wakeAt, entries, length }: OpenParcel): void {
    const jobs = `[${entries.join()}]`;
    this.#open.delete(key);
    this.#openLength -= length;
    this.#fullLength += jobs.length;
    this.#full.push({ lane, size: entries.length / 2, jobs, addedMs, dueMs, wakeMs, wakeAt });
  }
}

export function totalJobs(parcels: readonly ParcelDraft[]): number {
  return parcels.reduce((sum, { size }) => sum + size, 0);
}

export function isSleeping({ wakeMs, wakeAt }: ParcelDraft): boolean {
  return wakeMs !== null || wakeAt !== null;
}

/** Some of a parcel's jobs, as a parcel of their own. */
export function splitParcel(
  { lane, addedMs }: Parcel,
  jobs: readonly Pick<ParcelJob, 'index' | 'spec'>[],
  deadlineMs: number | undefined,
): ParcelDraft {
  return {
    lane,
    size: jobs.length,
    jobs: JSON.stringify(jobs.flatMap(({ index, spec }) => [index, spec])),
    addedMs,
    dueMs: deadlineMs === undefined ? null : addedMs + deadlineMs,
    wakeMs: null,
    wakeAt: null,
  };
}

/** The parcel in which a job sleeps until its retry, or its deadline if that is sooner. */
export function retryParcel(
  parcel: Parcel,
  index: number,
  spec: JobSpec,
  retryMs: number,
  deadlineMs: number | undefined,
): ParcelDraft {
  const wakeMs = parcel.addedMs + Math.min(retryMs, deadlineMs ?? retryMs);
  return { ...splitParcel(parcel, [{ index, spec }], deadlineMs), wakeMs };
}
