// The rules of a commit, apart from any SQL: a store reads and locks, plans here, and writes.
import { jobOf, settingsOf } from '../job/index.js';
import { type Parcel, type ParcelDraft, ParcelPacker } from './parcel.js';
import {
  type BatchProgress,
  type Commit,
  type NewResult,
  type Receipt,
  resultCount,
  type StoredBatch,
} from './store.js';

export interface ParcelState {
  pending: number;
  started: number;
}

export interface CommitPlan extends Receipt {
  progress: (BatchProgress & { parcels: ParcelDraft[] })[];
}

export function parcelsIn({ starts, results }: Commit): Parcel[] {
  const parcels = new Set<Parcel>();
  for (const { parcel } of starts) parcels.add(parcel);
  for (const { parcel } of results) parcels.add(parcel);
  return [...parcels];
}

/**
 * @param batches The commit's batches that are still visible.
 * @param states Its parcels that are still held under the same claim. They are updated in place.
 */
export function planCommit(
  commit: Commit,
  batches: StoredBatch[],
  states: Map<Parcel, ParcelState>,
): CommitPlan {
  const progress = new Map<number, BatchProgress>();
  for (const batch of batches) progress.set(batch.key, { batch, results: [], children: 0 });
  const lost = new Set(
    parcelsIn(commit).filter((parcel) => !states.has(parcel) || !progress.has(parcel.batch)),
  );
  for (const parcel of lost) states.delete(parcel);

  for (const { parcel, bit } of commit.starts) {
    const state = states.get(parcel);
    if (state) state.started |= bit;
  }
  for (const result of commit.results) {
    const state = states.get(result.parcel);
    if (!state || !(state.pending & result.bit)) continue;
    state.pending &= ~result.bit;
    log(progress.get(result.parcel.batch) as BatchProgress, result);
  }
  const advanced = [...progress.values()].filter(({ results }) => results.length > 0);
  return { lost, progress: advanced.map((entry) => conclude(entry, commit.now)) };
}

function log({ batch, results }: BatchProgress, result: NewResult): void {
  const { parcel, bit, index, pool, line, size, compressed, code, spec, children } = result;
  const kind = code === undefined ? 'succeeded' : code === 'cancelled' ? 'cancelled' : 'failed';
  if (kind === 'succeeded') batch.succeeded++;
  else batch[kind]++;
  if (code && kind === 'failed') batch.errors[code] = (batch.errors[code] ?? 0) + 1;
  results.push({
    parcel,
    bit,
    index,
    pool,
    line,
    compressed,
    code,
    spec,
    children,
    seq: resultCount(batch),
    kind,
    size,
  });
}

function conclude({ batch, results }: BatchProgress, now: number): CommitPlan['progress'][number] {
  const packer = new ParcelPacker(now - batch.createdAt);
  const noDefaults = settingsOf({});
  const totalBefore = batch.total;
  for (const { children } of results) {
    if (!children || batch.state === 'cancelled') continue;
    for (const child of children) packer.add(batch.total++, child, jobOf(child, noDefaults));
  }
  if (resultCount(batch) === batch.total) {
    batch.finishedAt = now;
    if (batch.state !== 'cancelled') batch.state = 'done';
  }
  return { batch, results, children: batch.total - totalBefore, parcels: packer.takeAll() };
}
