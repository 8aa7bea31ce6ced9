import pg from 'pg';
import { codeOf, messageOf, Refusal } from '../../job/index.js';
import { connectionSettings, type Tls } from './connection-settings.js';

export interface Sql {
  query<Row = unknown>(text: string, values?: unknown[]): Promise<Row[]>;
  /** Any number of statements, without parameters. */
  script(text: string): Promise<void>;
}

export interface DatabaseOptions {
  url: string;
  /** Names the sessions, whatever the URL says. */
  name: string;
  connections: number;
  /** The server cancels a statement that takes longer, and a little later a silent connection is given up. 0 is no limit. */
  timeoutMs: number;
  /** If given, every connection listens on this channel. */
  listener?: { channel: string; onPayload(payload: string): void };
  onError(error: unknown): void;
}

const CONNECT_TIMEOUT_MS = 3000;
const SILENCE_MARGIN = 1.25;
const BIGINT = 20;
const DISK_FULL = '53100';
/** Lost connections, deadlocks, want of resources, shutdowns, a read-only standby, a node that was reaped. */
const PASSING_STATES = /^(?:08|25|40|53|55|57|58|23503)/;
/** What the other kind of connection might not meet: a failed handshake, or a refusal by pg_hba.conf. */
const ABOUT_TLS = /SSL|TLS|certificate|pg_hba/i;

// Every statement is written for an index. Tables grow from empty to millions faster than their
// statistics follow, and a planner that trusted those would scan them.
const SESSION_SETTINGS = `
  SET search_path = fetchyard;
  SET default_transaction_isolation = 'read committed';
  SET idle_in_transaction_session_timeout = '3s';
  SET enable_seqscan = off;
  SET enable_bitmapscan = off;
  SET enable_hashagg = off;
  SET jit = off`;

/** A pool of connections, whose failures become refusals that can be tried again. */
export class Database implements Sql {
  statements = 0;
  readonly #options: DatabaseOptions;
  readonly #pool: pg.Pool;
  readonly #ways: Tls[];
  /** Goes up when a connection is lost. Those made before then have likely gone the same way. */
  #generation = 0;
  readonly #generations = new WeakMap<pg.PoolClient, number>();

  constructor(options: DatabaseOptions) {
    const { config, ways } = connectionSettings(options.url, process.env);
    this.#options = options;
    this.#ways = ways;
    this.#pool = new pg.Pool({
      ...config,
      ssl: ways[0],
      max: options.connections,
      min: options.listener ? 1 : 0,
      connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
      query_timeout: Math.ceil(options.timeoutMs * SILENCE_MARGIN),
      keepAlive: true,
      application_name: options.name,
      types: { getTypeParser: (id, format) => (id === BIGINT ? Number : pg.types.getTypeParser(id, format)) },
    });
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

  /** No connection that is open now is used again. */
  distrust(): void {
    this.#generation++;
  }

  close(): Promise<void> {
    return this.#pool.end();
  }

  async #connect(): Promise<pg.PoolClient> {
    for (let tries = this.#ways.length; ; ) {
      const { ssl } = this.#pool.options;
      try {
        const client = await this.#pool.connect();
        if ((this.#generations.get(client) ?? this.#generation) === this.#generation) return client;
        discard(client);
      } catch (error) {
        if (--tries === 0 || !ABOUT_TLS.test(messageOf(error))) refuse(error);
        this.#pool.options.ssl = this.#ways.find((way) => way !== ssl);
      }
    }
  }

  async #withClient<Result>(work: (sql: Sql) => Promise<Result>): Promise<Result> {
    const { timeoutMs, listener, onError } = this.#options;
    const client = await this.#connect();
    const send = (text: string, values?: unknown[]): Promise<pg.QueryResult> => {
      this.statements++;
      return client.query(text, values).catch((error: unknown) => {
        if (!(error instanceof pg.DatabaseError) && this.#generations.get(client) === this.#generation)
          this.distrust();
        return refuse(error);
      });
    };
    try {
      if (!this.#generations.has(client)) {
        this.#generations.set(client, this.#generation);
        client.on('error', onError).on('notification', ({ payload = '' }) => listener?.onPayload(payload));
        await send(
          `${SESSION_SETTINGS}; SET statement_timeout = ${Math.ceil(timeoutMs)}; ${listener ? `LISTEN ${listener.channel}` : ''}`,
        );
      }
      const result = await work({
        query: async (text, values) => (await send(text, values)).rows,
        script: async (text) => void (await send(text)),
      });
      client.release();
      return result;
    } catch (error) {
      discard(client);
      throw error;
    }
  }
}

/** A polite goodbye would wait for an answer that may never come. */
function discard(client: pg.PoolClient): void {
  client.release(true);
  (client as unknown as pg.Client).connection.stream.destroy();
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
