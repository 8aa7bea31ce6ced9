import { Coalescer } from '../../base/index.js';
import type { BatchLabels, BatchState, JobSpec, Line } from '../../job/index.js';
import { digestsIn, parcelsIn, planCommit } from '../commit-plan.js';
import type { Parcel, ParcelDraft } from '../parcel.js';
import {
  COUNT_PENDING,
  FILES_SQL,
  FIND_EXPIRED,
  FIND_REMOVED,
  FIRST_DELAYED,
  NEXT_DUE_AT,
  RULES_SQL,
} from '../shared-sql.js';
import type {
  BatchFilter,
  Commit,
  Delivery,
  DeliveryReport,
  FlowClaim,
  FlowCursor,
  FlowScope,
  PendingJobs,
  Publication,
  Receipt,
  ResultHead,
  ResultOrder,
  Store,
  StoredBatch,
  StoredFlow,
  StoredPause,
  StoredRule,
} from '../store.js';
import * as batches from './batches.js';
import { Database, type SqliteOptions } from './database.js';
import * as deliveries from './deliveries.js';
import * as parcels from './parcels.js';
import * as results from './results.js';

/** The default store: one file, for one process. */
export class SqliteStore implements Store {
  readonly #db: Database;
  readonly #publications = new Coalescer<Publication, StoredBatch>(
    (publications) => this.#db.growingTransaction(true, (db) => batches.publish(db, publications)),
    () => true,
  );
  #claims = 0;
  #hasPurged = false;
  /** Every upload asks, and only a transaction can change the answer. */
  #counted: { transactions: number; pending: PendingJobs } | undefined;

  constructor(options: SqliteOptions) {
    this.#db = new Database(options);
  }

  async stage(id: string, drafts: readonly ParcelDraft[]): Promise<void> {
    await this.#db.growingTransaction(true, (db) => batches.stage(db, id, drafts));
  }

  publish(publication: Publication): Promise<StoredBatch> {
    return this.#publications.call(publication);
  }

  async countPending(): Promise<PendingJobs> {
    const { transactions } = this.#db;
    if (this.#counted?.transactions !== transactions)
      this.#counted = { transactions, pending: this.#db.sql(COUNT_PENDING).get() as PendingJobs };
    return this.#counted.pending;
  }

  async getBatch(key: number): Promise<StoredBatch | undefined> {
    return batches.findBatch(this.#db, 'key', key);
  }

  async findBatch(by: 'id' | 'idempotency_key', value: string): Promise<StoredBatch | undefined> {
    return batches.findBatch(this.#db, by, value);
  }

  async listBatches(
    filter: BatchFilter,
    before: Pick<StoredBatch, 'createdAt' | 'key'>,
    limit: number,
  ): Promise<StoredBatch[]> {
    return batches.listBatches(this.#db, filter, before, limit);
  }

  async getBatches(keys: readonly number[]): Promise<StoredBatch[]> {
    return batches.getBatches(this.#db, keys);
  }

  async openBatches(keys: readonly number[]): Promise<{ batch: StoredBatch; defaults: string }[]> {
    return batches.openBatches(this.#db, keys);
  }

  relabel(key: number, labels: BatchLabels): Promise<void> {
    return this.#db.transaction((db) => batches.relabel(db, key, labels));
  }

  setState(key: number, state: Exclude<BatchState, 'done'>): Promise<void> {
    return this.#db.transaction((db) => batches.setState(db, key, state));
  }

  removeBatch(id: string): Promise<void> {
    return this.#db.transaction((db) => batches.removeBatch(db, id));
  }

  discardStaged(id: string): Promise<void> {
    return this.#db.transaction((db) => batches.discardStaged(db, id));
  }

  async listFlows(scope: FlowScope, after: FlowCursor, limit: number): Promise<StoredFlow[]> {
    return parcels.listFlows(this.#db, scope, after, limit);
  }

  claim(claims: readonly FlowClaim[], maxBytes: number): Promise<Parcel[]> {
    return this.#db.transaction((db) => parcels.claim(db, claims, maxBytes, String(++this.#claims)));
  }

  claimOverdue(now: number, limit: number): Promise<Parcel[]> {
    return this.#db.transaction((db) => parcels.claimOverdue(db, now, limit, String(++this.#claims)));
  }

  wake(now: number): Promise<number[]> {
    return this.#db.transaction((db) => batches.wake(db, now));
  }

  async nextDueAt(): Promise<number | undefined> {
    return this.#db.sql<{ at: number | null }>(NEXT_DUE_AT).get()?.at ?? undefined;
  }

  async firstDelayed(batch: number): Promise<string | undefined> {
    return this.#db.sql<{ jobs: string }>(FIRST_DELAYED).get(batch)?.jobs;
  }

  release(claimed: readonly Parcel[]): Promise<void> {
    return this.#db.transaction((db) => parcels.release(db, claimed));
  }

  async countUnclaimed(hosts: readonly string[]): Promise<number[]> {
    return hosts.map((host) => parcels.countUnclaimed(this.#db, host));
  }

  commit(commit: Commit): Promise<Receipt> {
    const startsJobs = commit.marks.some(({ isStarted }) => isStarted);
    return this.#db.growingTransaction(startsJobs, (db) => {
      const touched = parcelsIn(commit);
      const keys = [...new Set(touched.map(({ batch }) => batch))];
      const states = parcels.readStates(db, touched);
      const plan = planCommit(
        commit,
        batches.getBatches(db, keys),
        states,
        results.findDigests(db, digestsIn(commit)),
      );
      parcels.saveStates(db, states);
      results.insertResults(
        db,
        plan.progress.flatMap((progress) => progress.results),
      );
      for (const progress of plan.progress) {
        parcels.insertParcels(db, progress.batch.key, progress.parcels);
        results.insertDigests(db, progress.batch.key, progress.digests);
        deliveries.addOwed(db, progress, commit.now);
      }
      batches.saveProgress(db, plan.progress);
      return plan;
    });
  }

  async resultHeads(batch: number, order: ResultOrder, after: number, limit: number): Promise<ResultHead[]> {
    return results.resultHeads(this.#db, batch, order, after, limit);
  }

  async resultLines(batch: number, seqs: readonly number[]): Promise<Line[]> {
    return results.resultLines(this.#db, batch, seqs);
  }

  async resultSpecs(batch: number, seqs: readonly number[]): Promise<JobSpec[]> {
    return results.resultSpecs(this.#db, batch, seqs);
  }

  claimDeliveries(
    now: number,
    leaseUntil: number,
    limit: number,
    except: readonly string[],
  ): Promise<Delivery[]> {
    return this.#db.sharedTransaction((db) => deliveries.claim(db, now, leaseUntil, limit, except));
  }

  recordDelivery(report: DeliveryReport, now: number): Promise<void> {
    return this.#db.sharedTransaction((db) => deliveries.record(db, report, now));
  }

  async listRules(): Promise<StoredRule[]> {
    return this.#db.sql<StoredRule>(RULES_SQL.list).all();
  }

  async saveRule({ kind, pattern, settings }: StoredRule): Promise<void> {
    await this.#db.transaction((db) => db.sql(RULES_SQL.save).run(kind, pattern, settings));
  }

  removeRule(kind: string, pattern: string): Promise<boolean> {
    return this.#db.transaction((db) => db.sql(RULES_SQL.remove).all(kind, pattern).length > 0);
  }

  async listPauses(now: number): Promise<StoredPause[]> {
    return this.#db
      .sql<StoredPause>('SELECT subject, ends_at AS endsAt FROM pauses WHERE ends_at > ?')
      .all(now);
  }

  savePauses(pauses: readonly StoredPause[], now: number): Promise<void> {
    return this.#db.transaction((db) => {
      const save = db.sql(
        'INSERT INTO pauses VALUES (?, ?) ON CONFLICT DO UPDATE SET ends_at = max(ends_at, excluded.ends_at)',
      );
      for (const { subject, endsAt } of pauses) save.run(subject, endsAt);
      db.sql('DELETE FROM pauses WHERE ends_at <= ?').run(now);
    });
  }

  async findRemovedWithFiles(): Promise<string | undefined> {
    return this.#db.sql<{ id: string }>(FILES_SQL.findRemoved).get()?.id;
  }

  async forgetFiles(id: string): Promise<void> {
    await this.#db.transaction((db) => db.sql(FILES_SQL.forget).run(id));
  }

  async purge(finishedBefore: number): Promise<boolean> {
    const worked = await this.#db.transaction(
      (db) => purgeStep(db, finishedBefore) || (this.#hasPurged && db.shrink()),
    );
    if (this.#hasPurged && !worked) this.#db.truncateLog();
    this.#hasPurged = worked;
    return worked;
  }

  async close(): Promise<void> {
    await this.#publications.settled();
    await this.#db.close();
  }
}

function purgeStep(db: Database, finishedBefore: number): boolean {
  const removed = db.sql<{ key: number }>(FIND_REMOVED).get();
  if (removed) {
    const hadRows = [parcels.deleteSomeParcels, results.deleteSomeResults, results.deleteSomeDigests].some(
      (deleteSome) => deleteSome(db, removed.key),
    );
    if (!hadRows) db.sql('DELETE FROM batches WHERE key = ?').run(removed.key);
    return true;
  }
  const expired = db.sql<{ id: string }>(FIND_EXPIRED).get(finishedBefore);
  if (expired) batches.removeBatch(db, expired.id);
  return expired !== undefined;
}
