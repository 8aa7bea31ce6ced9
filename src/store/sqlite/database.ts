import { chmodSync, closeSync, mkdirSync, openSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { Coalescer, hasFreeSpace } from '../../base/index.js';
import { codeOf, KiB, MiB, messageOf, Refusal } from '../../job/index.js';
import { migrationsAfter } from '../versions.js';
import { MIGRATIONS } from './migrations.js';

const FILE_NAME = 'fetchyard.db';
const PAGE_BYTES = 16 * KiB;
const CHECKPOINT_BYTES = 16 * MiB;
/** The last of `maxBytes` is kept for results. Otherwise a job could be marked and sent, and its result not fit. */
const MARGIN = { bytes: 16 * MiB, share: 1 / 16 };

/**
 * From 24.19 on, Node aborts when it collects one of better-sqlite3 12's native objects, and
 * version 13 does not run on Node 20. So none is ever let go of, and `iterate` and `pragma`,
 * which make one for each call, are not used.
 */
const NEVER_COLLECTED: object[] = [];

export interface SqliteOptions {
  folder: string;
  /** 0 is no limit. */
  maxBytes: number;
  minFreeBytes: number;
}

/** The connection: locked to this process, durable at every commit, with its statements prepared once. */
export class Database {
  /** How many have been run. */
  transactions = 0;
  readonly #sqlite: Sqlite.Database;
  readonly #options: SqliteOptions;
  readonly #statements = new Map<string, Sqlite.Statement>();
  readonly #inTransaction: (work: () => unknown) => unknown;
  readonly #shared = new Coalescer<(database: Database) => unknown, unknown>(
    (works) => this.transaction((db) => works.map((work) => work(db))),
    () => true,
  );

  constructor(options: SqliteOptions) {
    const { folder } = options;
    this.#options = options;
    const sqlite = new Sqlite(createPrivateFile(folder), { timeout: 0 });
    this.#sqlite = sqlite;
    NEVER_COLLECTED.push(this);
    try {
      prepare(sqlite, () => this.#pragma('user_version'), options);
    } catch (error) {
      sqlite.close();
      if (!(error instanceof Sqlite.SqliteError)) throw error;
      const message = error.code.startsWith('SQLITE_BUSY')
        ? `Another Fetchyard is using ${folder}. Stop it, or give this one its own --data folder.`
        : `The store in ${folder} cannot be opened: ${error.message}.`;
      throw new Error(message, { cause: error });
    }
    this.#inTransaction = sqlite.transaction((work: () => unknown) => work());
  }

  /**
   * Takes SQL that is shared with PostgreSQL too, if it has `$1`, `$2`… once each and in order.
   * An error undoes the whole transaction, so the `OR FAIL` of the busiest statements only spares SQLite a journal for each.
   */
  sql<Row = unknown>(shared: string): Sqlite.Statement<unknown[], Row> {
    let statement = this.#statements.get(shared);
    if (!statement) {
      const text = shared.replace(/\$\d/g, '?');
      statement = this.#sqlite.prepare(text);
      this.#statements.set(shared, statement);
    }
    return statement as Sqlite.Statement<unknown[], Row>;
  }

  /** All the rows of a query as one piece of JSON, which costs far less than having the driver make each. */
  json<Row>(shared: string, ...values: unknown[]): Row[] {
    return JSON.parse(
      this.sql<string>(shared)
        .pluck()
        .get(...values) as string,
    );
  }

  async transaction<Result>(work: (database: Database) => Result): Promise<Result> {
    this.transactions++;
    try {
      return this.#inTransaction(() => work(this)) as Result;
    } catch (error) {
      throw refusalFor(error) ?? error;
    }
  }

  /** Work that arrives together shares one sync of the disk. It may be run again, after a rollback. */
  sharedTransaction<Result>(work: (database: Database) => Result): Promise<Result> {
    return this.#shared.call(work) as Promise<Result>;
  }

  /**
   * For work that makes the store grow. It stops short of a full disk, on which even a delete could not be logged.
   * @param bringsMore Whether it takes on work whose results will need room of their own.
   */
  growingTransaction<Result>(bringsMore: boolean, work: (database: Database) => Result): Promise<Result> {
    return this.sharedTransaction((db) => {
      const { folder, minFreeBytes } = this.#options;
      if (!hasFreeSpace(folder, minFreeBytes) || (bringsMore && this.#isNearlyFull())) throw storeFull();
      return work(db);
    });
  }

  /** Hands some free pages back to the file system. Returns whether there were any. */
  shrink(): boolean {
    if (this.#pragma('freelist_count') === 0) return false;
    this.#sqlite.exec(`PRAGMA incremental_vacuum(${(4 * MiB) / PAGE_BYTES})`);
    return true;
  }

  /** The files only get smaller once the log is folded into the database. */
  truncateLog(): void {
    this.#sqlite.exec('PRAGMA wal_checkpoint(TRUNCATE)');
  }

  async close(): Promise<void> {
    await this.#shared.settled();
    this.#sqlite.close();
  }

  #isNearlyFull(): boolean {
    const { maxBytes } = this.#options;
    if (maxBytes === 0) return false;
    const usedBytes = (this.#pragma('page_count') - this.#pragma('freelist_count')) * PAGE_BYTES;
    return maxBytes - usedBytes <= Math.min(MARGIN.bytes, maxBytes * MARGIN.share);
  }

  #pragma(name: 'user_version' | 'freelist_count' | 'page_count'): number {
    return this.sql<number>(`PRAGMA ${name}`).pluck().get() as number;
  }
}

/** Jobs hold headers and passwords. SQLite gives its log the mode of the main file. */
function createPrivateFile(folder: string): string {
  const path = join(folder, FILE_NAME);
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    closeSync(openSync(path, 'wx', 0o600));
    // A folder that holds other things is not ours to close; the files are private all the same.
    if (readdirSync(folder).length === 1) chmodSync(folder, 0o700);
  } catch (error) {
    const alreadyMade = codeOf(error) === 'EEXIST' && Reflect.get(Object(error), 'syscall') === 'open';
    const notOurFolder = codeOf(error) === 'EPERM' && Reflect.get(Object(error), 'syscall') === 'chmod';
    if (!alreadyMade && !notOurFolder) {
      throw new Error(
        `The data folder ${folder} cannot be used (${messageOf(error)}). Choose another with --data.`,
      );
    }
  }
  return path;
}

function prepare(
  sqlite: Sqlite.Database,
  readVersion: () => number,
  { folder, maxBytes }: SqliteOptions,
): void {
  // The operating system holds this lock, so it ends with the process, however that ends.
  sqlite.exec('PRAGMA locking_mode = EXCLUSIVE');
  const migrations = migrationsAfter(readVersion(), MIGRATIONS, `The store in ${folder}`);
  sqlite.exec(`
    PRAGMA page_size = ${PAGE_BYTES};
    PRAGMA auto_vacuum = INCREMENTAL;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA fullfsync = ON;
    PRAGMA wal_autocheckpoint = ${CHECKPOINT_BYTES / PAGE_BYTES};
    PRAGMA journal_size_limit = ${4 * CHECKPOINT_BYTES};
    PRAGMA cache_size = -8192;
    PRAGMA secure_delete = FAST;
    PRAGMA temp_store = MEMORY;
  `);
  sqlite
    .transaction(() => {
      for (const migration of migrations) sqlite.exec(migration);
      if (migrations.length > 0) sqlite.exec(`PRAGMA user_version = ${MIGRATIONS.length}`);
      // An upload does not outlive the process that was receiving it, and nor does a claim.
      sqlite.exec(`
      UPDATE batches SET state = 'removed' WHERE state = 'staging';
      CREATE TEMP TABLE claims (parcel INTEGER PRIMARY KEY, fence TEXT NOT NULL);
    `);
    })
    .exclusive();
  if (maxBytes > 0) sqlite.exec(`PRAGMA max_page_count = ${Math.ceil(maxBytes / PAGE_BYTES)}`);
}

function storeFull(cause?: unknown): Refusal {
  const message =
    'The store is full. Free some disk space, delete finished batches, or raise store.maxBytes.';
  return new Refusal('store_full', message, { cause });
}

function refusalFor(error: unknown): Refusal | undefined {
  const code = codeOf(error);
  if (code === 'SQLITE_FULL') return storeFull(error);
  if (!code.startsWith('SQLITE_IOERR')) return undefined;
  return new Refusal('store_unavailable', `The store's disk failed (${code}). Check it, then try again.`, {
    cause: error,
  });
}
