import { Connection } from './connection.js';
import type { Dialer } from './dialer.js';
import type { WayOut } from './transport.js';

/** Keeps idle connections for reuse, under one cap for all hosts. Busy ones are bounded by the slots. */
export class ConnectionPool {
  readonly #dialer: Dialer;
  readonly #maxIdle: number;
  /** A key stays while it has any connection, so that reuse changes no map. */
  readonly #byKey = new Map<string, { open: number; idle: Connection[] }>();
  /** In the order in which they are considered for closing. */
  readonly #all = new Set<Connection>();
  #idle = 0;

  constructor(dialer: Dialer, maxIdle: number) {
    this.#dialer = dialer;
    this.#maxIdle = maxIdle;
  }

  get size(): number {
    return this.#all.size;
  }

  acquire(origin: string, wayOut: WayOut, mustBeFresh: boolean): Connection {
    const direct = wayOut.proxy === undefined && wayOut.localAddress === undefined;
    const key = direct ? origin : `${origin} ${wayOut.proxy} ${wayOut.localAddress}`;
    const group = this.#byKey.get(key) ?? { open: 0, idle: [] };
    while (!mustBeFresh && group.idle.length > 0) {
      const connection = group.idle.pop() as Connection;
      this.#idle--;
      connection.wasReused = true;
      if (connection.isOpen) return connection;
      this.discard(connection);
    }
    const connection = new Connection(key, origin, wayOut, this.#dialer, this.#closeIfIdle);
    if (group.open++ === 0) this.#byKey.set(key, group);
    this.#all.add(connection);
    return connection;
  }

  release(connection: Connection): void {
    this.#byKey.get(connection.key)?.idle.push(connection);
    this.#idle++;
    if (!connection.isOpen) this.#closeIfIdle(connection);
    if (this.#idle > this.#maxIdle) this.#closeOne();
  }

  /** For a connection that is not idle. */
  discard(connection: Connection): void {
    const group = this.#byKey.get(connection.key);
    if (this.#all.delete(connection) && group && --group.open === 0) this.#byKey.delete(connection.key);
    connection.close();
  }

  close(): void {
    for (const connection of this.#all) this.#closeIfIdle(connection);
  }

  /** Closes the oldest idle connection, but gives one that has been reused since the last look another round. */
  #closeOne(): void {
    for (const connection of this.#all) {
      if (!connection.wasReused && this.#closeIfIdle(connection)) return;
      connection.wasReused = false;
      this.#all.delete(connection);
      this.#all.add(connection);
    }
  }

  readonly #closeIfIdle = (connection: Connection): boolean => {
    const idle = this.#byKey.get(connection.key)?.idle ?? [];
    const at = idle.indexOf(connection);
    if (at < 0) return false;
    idle.splice(at, 1);
    this.#idle--;
    this.discard(connection);
    return true;
  };
}
