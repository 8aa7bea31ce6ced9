// What every suite runs on: nginx, scratch space, and the rule of which core is whose.
import { execFileSync } from 'node:child_process';
import { chmodSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { createAuthority, createCertificate } from '../../scripts/lib/certificates.js';
import { freePort } from '../../scripts/lib/listen.js';
import {
  Child,
  FETCHYARD,
  type ServerProcess,
  scratchFolder,
  startServer,
} from '../../scripts/lib/processes.js';
import { CONCURRENCY, pageOf, type Workload } from './workload.js';

/** This process takes the other core, and so does all that it starts without saying otherwise. */
export const SUBJECT_CORE = ['taskset', '-c', '0'];
export const BOTH_CORES = ['taskset', '-c', '0,1'];

export const UNLIMITED = ['--host-rate', '0', '--host-concurrency', '0'];
/** No host limits, and as many slots as the peers have. */
export const LIKE_PEERS = [...UNLIMITED, '--workers', '4', '--depth', String(CONCURRENCY / 4)];

const FIRST_RELEASE = 'cce7884';
const PAGES = { small: pageOf(1024), page: pageOf(100 * 1024), huge: pageOf(1024).repeat(10 * 1024) };

export class Stage {
  readonly #folder = scratchFolder();
  #nginx: Child | undefined;
  #ports = { http: 0, https: 0, http2: 0 };

  pathOf(name: string): string {
    return join(this.#folder.path, name);
  }

  async open(): Promise<void> {
    execFileSync('taskset', ['-a', '-c', '-p', '1', String(process.pid)]);
    const authority = await createAuthority();
    const { key, cert } = await createCertificate(authority, '*.hosts.localhost');
    const ports = { http: await freePort(), https: await freePort(), http2: await freePort() };
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
      (kind) => `${kind}_temp_path ${kind};`,
    );
    const config = `
      daemon off; master_process off; pid nginx.pid; events { worker_connections 8192; }
      http {
        access_log off; default_type text/html; open_file_cache max=10; keepalive_requests 100000000;
        ${temporary.join(' ')} root .; gzip_static on; ssl_certificate cert.pem; ssl_certificate_key key.pem;
        server { listen 127.0.0.1:${ports.http} backlog=4096; listen 127.0.0.1:${ports.https} ssl backlog=4096; listen 127.0.0.1:${ports.http2} ssl http2; }
      }`;
    const files = {
      ...PAGES,
      'page.gz': gzipSync(PAGES.page),
      'key.pem': key,
      'cert.pem': cert,
      'ca.pem': authority.cert,
      'nginx.conf': config,
    };
    for (const [name, content] of Object.entries(files)) writeFileSync(this.pathOf(name), content);
    chmodSync(this.#folder.path, 0o755);
    process.env.NODE_EXTRA_CA_CERTS = this.pathOf('ca.pem');
    this.#ports = ports;
    this.#nginx = new Child(['nginx', '-p', this.#folder.path, '-c', 'nginx.conf', '-e', 'stderr']);
    await this.#nginx.until('nginx answers', () =>
      fetch(`http://127.0.0.1:${ports.http}/small`).then(
        ({ ok }) => ok,
        () => false,
      ),
    );
  }

  /** `page` is served gzipped over HTTPS. Names under `localhost` are distinct hosts that all lead here. */
  workload(
    page: keyof typeof PAGES,
    count: number,
    hosts = 1,
    protocol: 'http' | 'https' | 'http2' = page === 'page' ? 'https' : 'http',
  ): Workload {
    const host = hosts > 1 ? 'h{host}.hosts.localhost' : '127.0.0.1';
    return {
      prefix: `${protocol === 'http' ? 'http' : 'https'}://${host}:${this.#ports[protocol]}/${page}?n=`,
      hosts,
      count,
      body: PAGES[page],
    };
  }

  /** Runs `work` with a new server on a new store, at its default durability. */
  async withServer<Result>(
    flags: readonly string[],
    work: (server: ServerProcess) => Promise<Result>,
    cores = SUBJECT_CORE,
    main = FETCHYARD,
  ): Promise<Result> {
    const data = mkdtempSync(this.pathOf('data'));
    const server = await startServer(
      ['--port', '0', '--data', data, '--allow-private', ...flags],
      {},
      cores,
      main,
    );
    try {
      return await work(server);
    } finally {
      await server.stop();
      rmSync(data, { recursive: true, force: true });
    }
  }

  /** Builds the first release from this repository's history, and returns its command. */
  buildFirstRelease(): string {
    const folder = this.pathOf('release');
    const script = `mkdir "$0" && git archive ${FIRST_RELEASE} | tar -x -C "$0" && ln -s "$PWD/node_modules" "$0" && npx tsc -p "$0"`;
    if (!existsSync(folder)) execFileSync('sh', ['-c', script, folder]);
    return join(folder, 'dist/cli/main.js');
  }

  async withRedis<Result>(work: (port: number) => Promise<Result>): Promise<Result> {
    const [port, folder] = [await freePort(), scratchFolder()];
    // As BullMQ's guide to production asks: an append-only file, and no eviction.
    const settings = ['--appendonly', 'yes', '--maxmemory-policy', 'noeviction', '--save', ''];
    const redis = new Child([
      'redis-server',
      '--bind',
      '127.0.0.1',
      '--port',
      String(port),
      '--dir',
      folder.path,
      ...settings,
    ]);
    try {
      await redis.until('Redis is ready', () => redis.stdout.includes('Ready to accept'));
      return await work(port);
    } finally {
      await redis.stop('SIGKILL');
      folder.remove();
    }
  }

  async close(): Promise<void> {
    await this.#nginx?.stop();
    this.#folder.remove();
  }
}

export function cpuSeconds({ process: { pid } }: Child): number {
  return secondsIn(`/proc/${pid}/stat`, 11);
}

/** Of all the processes that this one has started and seen end. */
export function endedChildrenCpuSeconds(): number {
  return secondsIn('/proc/self/stat', 13);
}

/** User and system time stand side by side, in the kernel's ticks of 10 ms. */
function secondsIn(path: string, field: number): number {
  const [user = '', system = ''] = readFileSync(path, 'utf8').split(') ')[1]?.split(' ').slice(field) ?? [];
  return (Number(user) + Number(system)) / 100;
}

export function peakMegabytes({ process: { pid } }: Child): number {
  return (Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]) * 1024) / 1e6;
}
