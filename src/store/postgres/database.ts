import pg from 'pg';
import { codeOf, messageOf, Refusal } from '../../job/index.js';

export interface Sql {
  query<Row = unknown>(text: string, values?: unknown[]): Promise<Row[]>;
  /** Any number of statements, without parameters. */
  script(text: string): Promise<void>;
}

const CONNECT_TIMEOUT_MS = 3000;
const QUERY_TIMEOUT_MS = 30_000;
const BIGINT = 20;
const DISK_FULL = '53100';
/** Lost connections, deadlocks, want of resources, shutdowns, a read-only standby, a node that was reaped. */
const PASSING_STATES = /^(?:08|25|40|53|55|57|58|23503)/;

// Every statement is written for an index. Tables grow from empty to millions faster than their
// statistics follow, and a planner that trusted those would scan them.
const SESSION_SETTINGS = `
  SET search_path = fetchyard;
  SET idle_in_transaction_session_timeout = '3s';
  SET enable_seqscan = off;
  SET enable_bitmapscan = off;
  SET enable_hashagg = off;
  SET jit = off`;

/** A pool of connections, whose failures become refusals that can be tried again. */
export class Database implements Sql {
  statements = 0;
  readonly #config: pg.PoolConfig;
  readonly #pool: pg.Pool;
  readonly #prepared = new WeakSet<pg.PoolClient>();
  readonly #onError: (error: unknown) => void;

  constructor(url: string, name: string, onError: (error: unknown) => void) {
    this.#config = {
      connectionString: url,
      connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
      query_timeout: QUERY_TIMEOUT_MS,
      keepAlive: true,
      application_name: name,
      types: { getTypeParser: (id, format) => (id === BIGINT ? Number : pg.types.getTypeParser(id, format)) },
    };
    this.#pool = new pg.Pool(this.#config);
    this.#onError = onError;
    // Each client has its own listener, which has reported the error already.
    this.#pool.on('error', () => undefined);
  }

  query<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    return this.#withClient((sql) => sql.query<Row>(text, values));
  }

  script(text: string): Promise<void> {
    return this.#withClient((sql) => sql.script(text));
  }

  /** A transaction that fails loses its connection, which rolls it back. */
  transaction<Result>(work: (sql: Sql) => Promise<Result>): Promise<Result> {
    return this.#withClient(async (sql) => {
      await sql.script('BEGIN');
      const result = await work(sql);
      await sql.script('COMMIT');
      return result;
    });
  }

  /** A connection outside the pool, for LISTEN. */
  newClient(): pg.Client {
    return new pg.Client(this.#config);
  }

  close(): Promise<void> {
    return this.#pool.end();
  }

  async #withClient<Result>(work: (sql: Sql) => Promise<Result>): Promise<Result> {
    const client = await this.#pool.connect().catch(refuse);
    const send = (text: string, values?: unknown[]): Promise<pg.QueryResult> => {
      this.statements++;
      return client.query(text, values).catch(refuse);
    };
    try {
      if (!this.#prepared.has(client)) {
        this.#prepared.add(client);
        client.on('error', this.#onError);
        await send(SESSION_SETTINGS);
      }
      const result = await work({
        query: async (text, values) => (await send(text, values)).rows,
        script: async (text) => void (await send(text)),
      });
      client.release();
      return result;
    } catch (error) {
      client.release(true);
      throw error;
    }
  }
}

function refuse(error: unknown): never {
  const code = codeOf(error);
  if (code === DISK_FULL) {
    throw new Refusal(
      'store_full',
      "The database's disk is full. Free some space, or delete finished batches.",
    );
  }
  if (error instanceof pg.DatabaseError && !PASSING_STATES.test(code)) throw error;
  const message = `The database cannot be reached (${messageOf(error)}). Try again shortly.`;
  throw new Refusal('store_unavailable', message, { cause: error });
}
