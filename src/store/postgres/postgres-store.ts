import { Coalescer } from '../../base/index.js';
import {
  type BatchLabels,
  type BatchState,
  type JobSpec,
  type Line,
  messageOf,
  Refusal,
} from '../../job/index.js';
import { digestsIn, parcelsIn, planCommit } from '../commit-plan.js';
import type { Parcel, ParcelDraft } from '../parcel.js';
import { COUNT_PENDING, FILES_SQL, FIRST_DELAYED, NEXT_DUE_AT, RULES_SQL } from '../shared-sql.js';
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
import { Database } from './database.js';
import * as deliveries from './deliveries.js';
import { Membership, type MembershipOptions } from './membership.js';
import { migrate } from './migrations.js';
import * as parcels from './parcels.js';
import { listPauses, savePauses } from './pauses.js';
import { purgeStep } from './purge.js';
import * as results from './results.js';

/** The store that any number of nodes share. */
export class PostgresStore implements Store {
  readonly cluster: Membership;
  readonly #db: Database;
  /** The batches that this node has begun to stage. */
  readonly #uploads = new Set<string>();
  readonly #newBatches = new Coalescer<Publication, StoredBatch>(
    (publications) => this.#db.transaction((sql) => batches.publishNew(sql, publications)),
    // A refusal may have come after the commit, and would meet each of them alike.
    (error) => !(error instanceof Refusal),
  );
  readonly #counts = new Coalescer<void, PendingJobs>(async ({ length }) =>
    Array(length).fill((await this.#db.query<PendingJobs>(COUNT_PENDING))[0]),
  );

  private constructor(cluster: Membership) {
    this.cluster = cluster;
    this.#db = cluster.db;
  }

  static async open(options: MembershipOptions): Promise<PostgresStore> {
    let cluster: Membership | undefined;
    try {
      const migrating = new Database({
        ...options,
        name: 'fetchyard-migration',
        connections: 1,
        timeoutMs: 0,
      });
      await migrating.transaction(migrate).finally(() => migrating.close());
      cluster = new Membership(options);
      await cluster.join();
    } catch (error) {
      await cluster?.disconnect();
      const reason = messageOf(error instanceof Error && error.cause ? error.cause : error).replace(
        /\.$/,
        '',
      );
      throw new Error(`The database given by --database-url cannot be used: ${reason}.`, { cause: error });
    }
    return new PostgresStore(cluster);
  }

  async stage(id: string, drafts: readonly ParcelDraft[]): Promise<void> {
    const isFirst = !this.#uploads.has(id);
    this.#uploads.add(id);
    await this.#db.transaction((sql) => batches.stage(sql, id, drafts, this.cluster.node, isFirst));
  }

  publish(publication: Publication): Promise<StoredBatch> {
    const isFirst = !this.#uploads.delete(publication.id);
    if (isFirst && !publication.idempotency) return this.#newBatches.call(publication);
    return this.#db.transaction((sql) => batches.publish(sql, publication, this.cluster.node, isFirst));
  }

  countPending(): Promise<PendingJobs> {
    return this.#counts.call();
  }

  async getBatch(key: number): Promise<StoredBatch | undefined> {
    return (await batches.selectBatches(this.#db, 'key = $1', key))[0];
  }

  async findBatch(by: 'id' | 'idempotency_key', value: string): Promise<StoredBatch | undefined> {
    // PostgreSQL's text cannot hold a NUL, so no batch has one.
    return value.includes('\0') ? undefined : (await batches.selectBatches(this.#db, `${by} = $1`, value))[0];
  }

  listBatches(
    filter: BatchFilter,
    before: Pick<StoredBatch, 'createdAt' | 'key'>,
    limit: number,
  ): Promise<StoredBatch[]> {
    return batches.listBatches(this.#db, filter, before, limit);
  }

  getBatches(keys: readonly number[]): Promise<StoredBatch[]> {
    return batches.selectBatches(this.#db, 'key = ANY ($1)', keys);
  }

  openBatches(keys: readonly number[]): Promise<{ batch: StoredBatch; defaults: string }[]> {
    return batches.openBatches(this.#db, keys);
  }

  relabel(key: number, labels: BatchLabels): Promise<void> {
    return batches.relabel(this.#db, key, labels);
  }

  setState(key: number, state: Exclude<BatchState, 'done'>): Promise<void> {
    return this.#db.transaction((sql) => batches.setState(sql, key, state));
  }

  removeBatch(id: string): Promise<void> {
    return this.#db.transaction((sql) => batches.removeBatch(sql, id));
  }

  discardStaged(id: string): Promise<void> {
    this.#uploads.delete(id);
    return batches.discardStaged(this.#db, id);
  }

  listFlows(scope: FlowScope, after: FlowCursor, limit: number): Promise<StoredFlow[]> {
    return parcels.listFlows(this.#db, scope, after, limit);
  }

  claim(claims: readonly FlowClaim[], maxBytes: number): Promise<Parcel[]> {
    return this.cluster.claim((claimant) => parcels.claim(this.#db, claimant, claims, maxBytes));
  }

  claimOverdue(now: number, limit: number): Promise<Parcel[]> {
    return this.cluster.claim((claimant) => parcels.claimOverdue(this.#db, claimant, now, limit));
  }

  wake(now: number): Promise<number[]> {
    return this.#db.transaction((sql) => batches.wake(sql, now));
  }

  async nextDueAt(): Promise<number | undefined> {
    return (await this.#db.query<{ at: number | null }>(NEXT_DUE_AT))[0]?.at ?? undefined;
  }

  async firstDelayed(batch: number): Promise<string | undefined> {
    return (await this.#db.query<{ jobs: string }>(FIRST_DELAYED, [batch]))[0]?.jobs;
  }

  release(claimed: readonly Parcel[]): Promise<void> {
    this.cluster.forget(claimed);
    return parcels.release(this.#db, claimed);
  }

  countUnclaimed(hosts: readonly string[]): Promise<number[]> {
    return parcels.countUnclaimed(this.#db, hosts);
  }

  async commit(commit: Commit): Promise<Receipt> {
    const touched = parcelsIn(commit);
    const keys = [...new Set(touched.map(({ batch }) => batch))];
    const { plan, states } = await this.#db.transaction(async (sql) => {
      // The lock on a batch puts its commits in line, which is what keeps `seq` free of gaps.
      const locked = await batches.selectBatches(sql, 'key = ANY ($1) ORDER BY key FOR UPDATE', keys);
      const states = await parcels.lockStates(sql, touched);
      const plan = planCommit(commit, locked, states, await results.findDigests(sql, digestsIn(commit)));
      await parcels.saveStates(sql, states);
      const { progress } = plan;
      if (progress.length > 0) {
        await results.insertResults(
          sql,
          progress.flatMap((each) => each.results),
        );
        await parcels.insertParcels(
          sql,
          progress.map((each) => ({ key: each.batch.key, parcels: each.parcels })),
        );
        await batches.saveProgress(
          sql,
          progress.map(({ batch }) => batch),
        );
        await results.insertDigests(sql, progress);
        await deliveries.addOwed(sql, progress, commit.now);
        await batches.setDueAt(sql, keys);
      }
      return { plan, states };
    });
    this.cluster.forget(touched.filter((parcel) => !states.get(parcel)?.pending));
    return plan;
  }

  resultHeads(batch: number, order: ResultOrder, after: number, limit: number): Promise<ResultHead[]> {
    return results.resultHeads(this.#db, batch, order, after, limit);
  }

  resultLines(batch: number, seqs: readonly number[]): Promise<Line[]> {
    return results.resultLines(this.#db, batch, seqs);
  }

  resultSpecs(batch: number, seqs: readonly number[]): Promise<JobSpec[]> {
    return results.resultSpecs(this.#db, batch, seqs);
  }

  claimDeliveries(
    now: number,
    leaseUntil: number,
    limit: number,
    except: readonly string[],
  ): Promise<Delivery[]> {
    return deliveries.claim(this.#db, now, leaseUntil, limit, except);
  }

  recordDelivery(report: DeliveryReport, now: number): Promise<void> {
    return this.#db.transaction((sql) => deliveries.record(sql, report, now));
  }

  listRules(): Promise<StoredRule[]> {
    return this.#db.query(RULES_SQL.list);
  }

  async saveRule({ kind, pattern, settings }: StoredRule): Promise<void> {
    await this.#db.query(RULES_SQL.save, [kind, pattern, settings]);
  }

  async removeRule(kind: string, pattern: string): Promise<boolean> {
    return (await this.#db.query(RULES_SQL.remove, [kind, pattern])).length > 0;
  }

  listPauses(now: number): Promise<StoredPause[]> {
    return listPauses(this.#db, now);
  }

  savePauses(pauses: readonly StoredPause[], now: number): Promise<void> {
    return savePauses(this.#db, pauses, now);
  }

  async findRemovedWithFiles(): Promise<string | undefined> {
    return (await this.#db.query<{ id: string }>(FILES_SQL.findRemoved))[0]?.id;
  }

  async forgetFiles(id: string): Promise<void> {
    await this.#db.query(FILES_SQL.forget, [id]);
  }

  purge(finishedBefore: number): Promise<boolean> {
    return this.#db.transaction((sql) => purgeStep(sql, finishedBefore));
  }

  close(): Promise<void> {
    return this.cluster.leave();
  }
}
