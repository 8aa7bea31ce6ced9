import { createServer } from 'node:http';
import { burstOf } from '../../scripts/lib/burst.js';
import { listen } from '../../scripts/lib/listen.js';
import type { Workload } from './workload.js';

const BODY = 'ok';

export interface TimedOrigin {
  workload(count: number, hosts?: number): Workload;
  /** When each request arrived. */
  arrivals: number[];
}

/** Runs `work` against an origin in this process, which takes `delayMs()` to answer. */
export async function withTimedOrigin<Result>(
  delayMs: () => number,
  work: (origin: TimedOrigin) => Promise<Result>,
): Promise<Result> {
  const arrivals: number[] = [];
  const server = createServer((_request, response) => {
    arrivals.push(performance.now());
    const delay = delayMs();
    if (delay > 0) setTimeout(() => response.end(BODY), delay);
    else response.end(BODY);
  });
  const { url, port, close } = await listen(server);
  return work({
    arrivals,
    workload: (count, hosts = 1) => ({
      prefix: hosts > 1 ? `http://h{host}.localhost:${port}/` : `${url}/`,
      hosts,
      count,
      body: BODY,
    }),
  }).finally(close);
}

/** For a bucket whose burst is one second's worth. The opening burst does not count toward the rate. */
export function paceOf(
  arrivals: number[],
  rate: number,
): { 'share of the rate': number; 'worst burst': number } {
  const seconds = ((arrivals.at(-1) ?? 0) - (arrivals[0] ?? 0)) / 1000;
  return {
    'share of the rate': (arrivals.length - rate) / seconds / rate,
    'worst burst': burstOf(arrivals, rate),
  };
}
