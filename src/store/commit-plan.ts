// The rules of a commit, apart from any SQL: a store reads and locks, plans here, and writes.
import { paceAfter } from './pace.js';
import { type Parcel, ParcelPacker } from './parcel.js';
import {
  type BatchProgress,
  type Commit,
  type JobRef,
  type NewResult,
  type Receipt,
  resultCount,
  type StoredBatch,
} from './store.js';

export interface ParcelState {
  pending: number;
  started: number;
}

export function parcelsIn({ marks, results, postponed }: Commit): Parcel[] {
  const parcels = new Set<Parcel>();
  for (const { parcel } of marks) parcels.add(parcel);
  for (const { parcel } of results) parcels.add(parcel);
  for (const { parcel } of postponed) parcels.add(parcel);
  return [...parcels];
}

export function digestsIn({ results }: Commit): { batch: number; digest: string }[] {
  const expansions = results.filter(({ sources }) => sources);
  return expansions.flatMap(({ parcel: { batch }, sources = [], children = [] }) =>
    [...sources, ...children.flatMap(({ once }) => once ?? [])].map((digest) => ({ batch, digest })),
  );
}

/**
 * @param batches The commit's batches that are still visible.
 * @param states Its parcels that are still held under the same claim. They are updated in place.
 * @param met Those of `digestsIn` that are stored, each after its batch's key and a space.
 */
export function planCommit(
  commit: Commit,
  batches: StoredBatch[],
  states: Map<Parcel, ParcelState>,
  met: Set<string>,
): Receipt {
  const progress = new Map<number, BatchProgress>();
  for (const batch of batches)
    progress.set(batch.key, { batch, results: [], children: 0, parcels: [], digests: [] });
  const lost = new Set(
    parcelsIn(commit).filter((parcel) => !states.has(parcel) || !progress.has(parcel.batch)),
  );
  for (const parcel of lost) states.delete(parcel);

  for (const { parcel, bit, isStarted } of commit.marks) {
    const state = states.get(parcel);
    if (state) state.started = isStarted ? state.started | bit : state.started & ~bit;
  }
  /** Returns its batch's progress, unless the job had left its parcel already. */
  function takeOut({ parcel, bit }: JobRef): BatchProgress | undefined {
    const state = states.get(parcel);
    if (!state || !(state.pending & bit)) return undefined;
    state.pending &= ~bit;
    return progress.get(parcel.batch);
  }
  for (const result of commit.results) {
    const entry = takeOut(result);
    if (entry) log(entry, result);
  }
  for (const job of commit.postponed) takeOut(job)?.parcels.push(job.draft);
  const advanced = [...progress.values()].filter(
    ({ results, parcels }) => results.length + parcels.length > 0,
  );
  return { lost, progress: advanced.map((entry) => conclude(entry, met, commit.now)) };
}

function log({ batch, results }: BatchProgress, result: NewResult): void {
  const { parcel, bit, index, pool, line, size, compressed, code, status, hasFile, spec, children, sources } =
    result;
  const kind = code === undefined ? 'succeeded' : code === 'cancelled' ? 'cancelled' : 'failed';
  if (kind === 'succeeded') batch.succeeded++;
  else batch[kind]++;
  if (code && kind === 'failed') batch.errors[code] = (batch.errors[code] ?? 0) + 1;
  if (status && kind === 'failed') batch.statuses[status] = (batch.statuses[status] ?? 0) + 1;
  if (hasFile) batch.files++;
  results.push({
    parcel,
    bit,
    index,
    pool,
    line,
    compressed,
    code,
    status,
    hasFile,
    spec,
    children,
    sources,
    seq: resultCount(batch),
    kind,
    size,
  });
}

function conclude(
  { batch, results, parcels, digests }: BatchProgress,
  met: Set<string>,
  now: number,
): BatchProgress {
  let packer: ParcelPacker | undefined;
  const totalBefore = batch.total;
  const isNew = (digest: string): boolean =>
    met.size < met.add(`${batch.key} ${digest}`).size && digests.push(digest) > 0;
  for (const { children, sources } of results) {
    if (!children || batch.state === 'cancelled' || sources?.every(isNew) === false) continue;
    packer ??= new ParcelPacker(now - batch.createdAt);
    for (const child of children)
      if (!child.once || isNew(child.once)) packer.addJson(batch.total++, child.json, child);
  }
  batch.pace = paceAfter(batch.pace, results.length, now);
  if (resultCount(batch) === batch.total) {
    batch.pace = undefined;
    batch.finishedAt = now;
    if (batch.state !== 'cancelled') batch.state = 'done';
  }
  return {
    batch,
    results,
    digests,
    children: batch.total - totalBefore,
    parcels: packer ? [...parcels, ...packer.takeAll()] : parcels,
  };
}
