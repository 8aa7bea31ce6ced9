import { Connection } from './connection.js';
import type { Dialer } from './dialer.js';
import type { WayOut } from './transport.js';

/** Keeps idle connections for reuse, under one cap for all hosts. Busy ones are bounded by the slots. */
export class ConnectionPool {
  readonly #dialer: Dialer;
  readonly #maxIdle: number;
  readonly #idleByKey = new Map<string, Connection[]>();
  /** The longest idle comes first. */
  readonly #idle = new Set<Connection>();
  #size = 0;

  constructor(dialer: Dialer, maxIdle: number) {
    this.#dialer = dialer;
    this.#maxIdle = maxIdle;
  }

  get size(): number {
    return this.#size;
  }

  acquire(origin: string, wayOut: WayOut, mustBeFresh: boolean): Connection {
    const direct = wayOut.proxy === undefined && wayOut.localAddress === undefined;
    const key = direct ? origin : `${origin} ${wayOut.proxy} ${wayOut.localAddress}`;
    const idle = mustBeFresh ? undefined : this.#idleByKey.get(key);
    for (let connection = idle?.at(-1); connection; connection = idle?.at(-1)) {
      this.#wake(connection);
      if (connection.isOpen) return connection;
      this.discard(connection);
    }
    this.#size++;
    return new Connection(key, origin, wayOut, this.#dialer, this.#evict);
  }

  release(connection: Connection): void {
    const idle = this.#idleByKey.get(connection.key);
    if (idle) idle.push(connection);
    else this.#idleByKey.set(connection.key, [connection]);
    this.#idle.add(connection);
    if (!connection.isOpen) this.#evict(connection);
    if (this.#idle.size > this.#maxIdle) this.#evict(this.#idle.values().next().value as Connection);
  }

  discard(connection: Connection): void {
    this.#size--;
    connection.close();
  }

  close(): void {
    for (const connection of this.#idle) this.#evict(connection);
  }

  readonly #evict = (connection: Connection): void => {
    if (!this.#idle.has(connection)) return;
    this.#wake(connection);
    this.discard(connection);
  };

  #wake(connection: Connection): void {
    this.#idle.delete(connection);
    const idle = this.#idleByKey.get(connection.key) ?? [];
    if (idle.length === 1) this.#idleByKey.delete(connection.key);
    if (idle.at(-1) === connection) idle.pop();
    else idle.splice(idle.indexOf(connection), 1);
  }
}
