// What `fetch` runs against: a server that is given, or one of its own that only it can reach.

import { randomUUID } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Config } from '../config/index.js';
import { DAY_MS } from '../job/index.js';
import type { OutFolder } from './out-folder.js';
import { tuneHeap } from './tune-heap.js';

export type EngineChoice =
  { url: string; apiKey: string | undefined } | { config: Config; data: string | undefined };

export interface Engine {
  url: string;
  apiKey: string | undefined;
  /** Whether a batch outlives this run. */
  keeps: 'on the server' | 'in --data' | undefined;
  /** A private folder that goes when the engine closes. */
  scratch: string;
  /** Where its files are, if they are meant for --out. */
  filesFolder?: string | undefined;
  close(): Promise<void>;
}

export async function openEngine(choice: EngineChoice, out: OutFolder | undefined): Promise<Engine> {
  if ('url' in choice)
    return { ...choice, keeps: 'on the server', scratch: '', close: async () => undefined };
  const { config, data } = choice;
  tuneHeap(config.threads);
  const { startService } = await import('../service/index.js');
  const scratch = await mkdtemp(join(tmpdir(), 'fetchyard-'));
  const removeScratch = (): Promise<void> => rm(scratch, { recursive: true, force: true });
  const apiKey = randomUUID();
  const filesFolder = out && join(out.ownFolder, 'files');
  try {
    const service = await startService(
      {
        ...config,
        // What feeds the pipe may be slow, and that is no fault.
        server: {
          ...config.server,
          listen: '127.0.0.1',
          port: 0,
          apiKeys: [apiKey],
          logLevel: 'error',
          stallTimeoutMs: DAY_MS,
        },
        store: { ...config.store, data: data ?? scratch, databaseUrl: undefined, files: filesFolder },
      },
      undefined,
      undefined,
      out?.knownFiles,
    );
    const swept = async (): Promise<void> => (data ? service.batches.sweep() : undefined);
    // Requests that finish in the moment after Ctrl-C need not be sent again.
    const close = (): Promise<void> =>
      swept()
        .finally(() => service.stop(data ? 1000 : 0))
        .finally(removeScratch);
    return { url: service.url, apiKey, keeps: data ? 'in --data' : undefined, scratch, filesFolder, close };
  } catch (error) {
    await removeScratch();
    throw error;
  }
}
