import { BodyBudget } from './body-budget.js';
import { ConnectionPool } from './connection-pool.js';
import { Dialer } from './dialer.js';
import { Exchange, type ExchangeResources } from './exchange.js';
import { HeaderParser } from './response-headers.js';
import type {
  ExchangeHandle,
  ExchangeListener,
  ExchangeRequest,
  Transport,
  TransportSettings,
  WayOut,
} from './transport.js';

/** Runs exchanges on the thread that calls it. */
export class DirectTransport implements Transport {
  readonly #dialer: Dialer;
  readonly #resources: ExchangeResources;

  constructor({ egress, bodyBytes, userAgent }: TransportSettings) {
    this.#dialer = new Dialer(egress);
    this.#resources = {
      connections: new ConnectionPool(this.#dialer, egress.maxIdleSockets),
      dialer: this.#dialer,
      budget: new BodyBudget(bodyBytes),
      headerParser: new HeaderParser(),
      userAgent,
    };
  }

  send(request: ExchangeRequest, wayOut: WayOut, listener: ExchangeListener): ExchangeHandle {
    return new Exchange(request, wayOut, this.#resources, listener);
  }

  holdLargeBodies(held: boolean): void {
    this.#resources.budget.hold(held);
  }

  openSockets(): number {
    return this.#resources.connections.size;
  }

  async close(): Promise<void> {
    this.#resources.connections.close();
    this.#dialer.close();
  }
}
