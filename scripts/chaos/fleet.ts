import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { freePort } from '../lib/listen.js';
import { type Postgres, startPostgres } from '../lib/postgres.js';
import { type ServerProcess, scratchFolder, startServer } from '../lib/processes.js';

const LEASE_MS = 2000;

export type Fault = 'kill' | 'freeze' | 'database';

/** The server processes under test: one on SQLite, or several on a PostgreSQL of their own. */
export class Fleet {
  readonly #folder = scratchFolder();
  readonly #files = join(this.#folder.path, 'files');
  readonly #nodes: ServerProcess[] = [];
  readonly #stopped: ServerProcess[] = [];
  #postgres: Postgres | undefined;

  get urls(): string[] {
    return this.#nodes.map(({ url }) => url);
  }

  /** What any of its processes logged with a stack, which is to say did not expect. */
  get surprises(): string[] {
    const lines = [...this.#stopped, ...this.#nodes].flatMap(({ stderr }) => stderr.split('\n'));
    return lines.filter((line) => /\b(?:TypeError|RangeError|AssertionError|ReferenceError)\b/.test(line));
  }

  countFiles(): number {
    return readdirSync(this.#files, { recursive: true, withFileTypes: true }).filter((entry) =>
      entry.isFile(),
    ).length;
  }

  async start(nodes: number, hostRate: number): Promise<void> {
    this.#postgres = nodes > 1 ? await startPostgres() : undefined;
    const config = {
      store: {
        data: join(this.#folder.path, 'data'),
        databaseUrl: this.#postgres?.url,
        leaseMs: LEASE_MS,
        files: this.#files,
      },
      limits: { hosts: { default: { rate: hostRate, burst: 50, concurrency: nodes > 1 ? 0 : 16 } } },
      egress: { allowPrivate: true },
    };
    writeFileSync(join(this.#folder.path, 'config.yaml'), JSON.stringify(config));
    const starting = Array.from({ length: nodes }, async () => this.#startNode(String(await freePort())));
    this.#nodes.push(...(await Promise.all(starting)));
  }

  async inflict(fault: Fault, victim: number): Promise<void> {
    const node = this.#nodes[victim] as ServerProcess;
    if (node.hasExited) throw new Error(`A server ended by itself:\n${node.stderr}`);
    if (fault === 'kill') {
      await node.stop('SIGKILL');
      this.#stopped.push(node);
      this.#nodes[victim] = await this.#startNode(new URL(node.url).port);
    } else if (fault === 'freeze') {
      node.process.kill('SIGSTOP');
      await delay(LEASE_MS * 1.5);
      node.process.kill('SIGCONT');
    } else {
      await this.#postgres?.crash();
      await this.#postgres?.start();
    }
  }

  /** Returns the exit codes. */
  async close(): Promise<(number | string)[]> {
    const codes = await Promise.all(this.#nodes.map((node) => node.stop()));
    await this.#postgres?.close();
    this.#folder.remove();
    return codes;
  }

  #startNode(port: string): Promise<ServerProcess> {
    return startServer(['--config', join(this.#folder.path, 'config.yaml'), '--port', port]);
  }
}
