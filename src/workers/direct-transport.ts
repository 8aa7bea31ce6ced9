import { BodyBudget } from './body/body-budget.js';
import { Exchange, type ExchangeResources } from './exchange.js';
import { HostSettingsTable } from './host-settings.js';
import { ConnectionPool } from './http/connection-pool.js';
import { type DefaultProxy, proxyFor } from './net/default-proxy.js';
import { Dialer } from './net/dialer.js';
import type {
  ExchangeHandle,
  ExchangeListener,
  ExchangeRequest,
  HostSettings,
  Transport,
  TransportSettings,
  WayOut,
} from './transport.js';

/** Runs exchanges on the thread that calls it. */
export class DirectTransport implements Transport {
  readonly #resources: ExchangeResources;
  readonly #defaultProxy: DefaultProxy | undefined;

  constructor({ egress, hosts: byPattern, defaultProxy, bodyBytes, userAgent }: TransportSettings) {
    const hosts = new HostSettingsTable(byPattern);
    const dialer = new Dialer(egress, hosts);
    this.#resources = {
      connections: new ConnectionPool(dialer, egress),
      dialer,
      hosts,
      budget: new BodyBudget(bodyBytes),
      userAgent,
    };
    this.#defaultProxy = defaultProxy;
  }

  send(request: ExchangeRequest, own: WayOut, listener: ExchangeListener): ExchangeHandle {
    const wayOut =
      this.#defaultProxy && !own.proxy
        ? { ...own, proxy: proxyFor(request.origin, this.#defaultProxy) }
        : own;
    return new Exchange(request, wayOut, this.#resources, listener);
  }

  holdLargeBodies(held: boolean): void {
    this.#resources.budget.hold(held);
  }

  setHosts(hosts: Record<string, HostSettings>): void {
    this.#resources.hosts.replace(hosts);
    this.#resources.connections.retireAll();
  }

  openSockets(): number {
    return this.#resources.connections.size;
  }

  async close(): Promise<void> {
    this.#resources.connections.retireAll();
    this.#resources.dialer.close();
  }
}
