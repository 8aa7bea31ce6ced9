import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { gzipSync } from 'node:zlib';
import { type Listening, listen } from '../lib/listen.js';
import { chance } from '../lib/random.js';

const HOSTS = 8;
/** The last jobs are not answered until `release`, so that a run cannot end before its faults do. */
const HELD_JOBS = 40;

/** A job's habit, with the share of jobs that have it. Those that go wrong do so only on their first request. */
const HABITS = {
  missing: 0.01,
  error: 0.02,
  reset: 0.01,
  truncated: 0.01,
  throttled: 0.005,
  hang: 0.001,
  redirect: 0.02,
  slow: 0.05,
  gzip: 0.1,
};

export type Habit = keyof typeof HABITS | 'plain';

export function habitOf(seed: number, job: number): Habit {
  let luck = chance(seed, 'habit', job);
  for (const [habit, share] of Object.entries(HABITS)) {
    luck -= share;
    if (luck < 0) return habit as Habit;
  }
  return 'plain';
}

export function bodyOf(job: number): string {
  return `the body of job ${job}`;
}

export class MisbehavingOrigins {
  /** How often each job's first URL was requested. */
  readonly requests: Uint16Array;
  readonly firstRequestAt: Float64Array;
  readonly #seed: number;
  readonly #hosts: Listening[] = [];
  #held: (() => void)[] | undefined = [];

  constructor(seed: number, jobs: number) {
    this.#seed = seed;
    this.requests = new Uint16Array(jobs);
    this.firstRequestAt = new Float64Array(jobs);
  }

  async start(): Promise<void> {
    while (this.#hosts.length < HOSTS) {
      this.#hosts.push(await listen(createServer((request, response) => this.#answer(request, response))));
    }
    const holding = createServer((request, response) => {
      const answer = (): void => void response.end(bodyOf(Number(request.url?.split('/')[2])));
      if (this.#held) this.#held.push(answer);
      else answer();
    });
    this.#hosts.push(await listen(holding));
  }

  isHeld(job: number): boolean {
    return job >= this.requests.length - HELD_JOBS;
  }

  release(): void {
    for (const answer of this.#held ?? []) answer();
    this.#held = undefined;
  }

  urlOf(job: number): string {
    return `${this.#hosts[this.isHeld(job) ? HOSTS : job % HOSTS]?.url}/jobs/${job}`;
  }

  async close(): Promise<void> {
    await Promise.all(this.#hosts.map((host) => host.close()));
  }

  #answer(request: IncomingMessage, response: ServerResponse): void {
    const [, place, number] = (request.url ?? '').split('/');
    const job = Number(number);
    const body = bodyOf(job);
    const habit = place === 'moved' ? 'plain' : habitOf(this.#seed, job);
    const isFirst = this.requests[job] === 0;
    if (isFirst) this.firstRequestAt[job] = Date.now();
    if (place === 'jobs') this.requests[job] = (this.requests[job] ?? 0) + 1;
    response.setHeader('content-type', 'text/plain');

    if (habit === 'missing') response.writeHead(404).end(body);
    else if (habit === 'redirect')
      response.writeHead(303, { location: `${this.#hosts[0]?.url}/moved/${job}` }).end();
    else if (habit === 'slow') setTimeout(() => response.end(body), 20);
    else if (habit === 'gzip') response.writeHead(200, { 'content-encoding': 'gzip' }).end(gzipSync(body));
    else if (habit === 'plain' || !isFirst) response.end(body);
    else if (habit === 'error') response.writeHead(500).end();
    else if (habit === 'throttled') response.writeHead(429, { 'retry-after': '0' }).end();
    else if (habit === 'reset') request.socket.resetAndDestroy();
    else if (habit === 'truncated')
      response.writeHead(200, { 'content-length': 999 }).write(body, () => response.destroy());
  }
}
