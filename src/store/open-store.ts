import { type Clock, Routine } from '../base/index.js';
import type { Cluster } from './cluster.js';
import type { Store } from './store.js';

export interface StoreSettings {
  data: string;
  maxBytes: number;
  minFreeBytes: number;
  databaseUrl?: string;
  leaseMs: number;
}

export interface OpenStore {
  store: Store;
  cluster: Cluster | undefined;
  close(): Promise<void>;
}

/** Only the driver that is used is loaded. */
export async function openStore(
  { data, maxBytes, minFreeBytes, databaseUrl, leaseMs }: StoreSettings,
  clock: Clock,
  onError: (error: unknown) => void,
): Promise<OpenStore> {
  if (databaseUrl === undefined) {
    const { SqliteStore } = await import('./sqlite/sqlite-store.js');
    const store = new SqliteStore({ folder: data, maxBytes, minFreeBytes });
    return { store, cluster: undefined, close: () => store.close() };
  }
  const { PostgresStore } = await import('./postgres/postgres-store.js');
  const store = await PostgresStore.open({ url: databaseUrl, leaseMs, onError });
  const { cluster } = store;
  const routines = [() => cluster.heartbeat(), () => cluster.poll()].map(
    (work) => new Routine(clock, () => work().then(() => cluster.heartbeatMs), onError),
  );
  for (const routine of routines) routine.wake();
  async function close(): Promise<void> {
    await Promise.all(routines.map((routine) => routine.stop()));
    await store.close();
  }
  return { store, cluster, close };
}
