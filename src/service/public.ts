// What the package exports as fetchyard/server.
import { Fetchyard } from '../client/index.js';
import { parseConfig, readHostSettings } from '../config/index.js';
import type { JobOptions, RuleSettings } from '../job/index.js';
import { startService } from './service.js';

/** The settings of `config/fetchyard.yaml`. They are spelt out here so that their types need no others. */
export interface FetchyardConfig {
  server?: {
    listen?: string;
    /** Default 0, which picks a free one. */
    port?: number;
    apiKeys?: string[];
    allowUnauthenticated?: boolean;
    allowedHosts?: string[];
    maxCallers?: number;
    stallTimeoutMs?: number;
    heartbeatMs?: number;
    shutdownGraceMs?: number;
    /** Default `warn`. */
    logLevel?: 'debug' | 'info' | 'warn' | 'error' | 'silent';
  };
  store?: {
    data?: string;
    databaseUrl?: string;
    files?: string;
    retentionHours?: number;
    maxQueuedJobs?: number;
    maxBytes?: number;
    minFreeBytes?: number;
    leaseMs?: number;
  };
  threads?: number;
  pools?: Record<string, { workers?: number | { proxy?: string; localAddress?: string }[]; depth?: number }>;
  limits?: {
    global?: RuleSettings;
    hosts?: Record<string, RuleSettings>;
    named?: Record<string, RuleSettings>;
    maxPauseMs?: number;
    downAfterMs?: number;
    outageMs?: number;
  };
  hosts?: Record<
    string,
    {
      headers?: Record<string, string>;
      tls?: {
        cert?: string;
        key?: string;
        passphrase?: string;
        ca?: string;
        legacy?: boolean;
        verify?: boolean;
      };
    }
  >;
  egress?: {
    allowPrivate?: boolean;
    allow?: string[];
    deny?: string[];
    dnsServers?: string[];
    maxIdleSockets?: number;
    http2?: boolean;
    proxy?: string;
  };
  memory?: { queuedJobs?: number; bodyBytes?: number };
  callbacks?: { secret?: string; maxAttempts?: number };
  defaults?: JobOptions;
}

export interface RunningFetchyard extends Fetchyard {
  /** Where it serves the API and the dashboard. */
  readonly url: string;
  /** Lets running requests finish, and leaves the other jobs in the store for the next start. */
  stop(): Promise<void>;
}

/** Starts a server in this process, and returns a client for it. */
export async function startFetchyard(settings: FetchyardConfig = {}): Promise<RunningFetchyard> {
  const config = parseConfig({ ...settings, server: { port: 0, logLevel: 'warn', ...settings.server } });
  // The compiler checks here that the two describe the same settings.
  config satisfies FetchyardConfig;
  const service = await startService({ ...config, hosts: readHostSettings(config.hosts, process.env) });
  const url = service.url.replace('//0.0.0.0:', '//127.0.0.1:').replace('//[::]:', '//[::1]:');
  return Object.assign(new Fetchyard({ url, apiKey: config.server.apiKeys[0] }), {
    url,
    stop: () => service.stop(),
  });
}
