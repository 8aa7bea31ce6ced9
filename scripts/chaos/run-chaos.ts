import { createHash } from 'node:crypto';
import { Fetchyard } from '../../src/client/client.js';
import type { BatchStatus, JobResult } from '../../src/client/public.js';
import { chance } from '../lib/random.js';
import { until } from '../lib/waiting.js';
import { type Fault, Fleet } from './fleet.js';
import { bodyOf, habitOf, MisbehavingOrigins } from './origins.js';
import { Receiver } from './receiver.js';

const POST_SHARE = 0.05;
const FILE_SHARE = 0.03;
const DELAYED_SHARE = 0.02;
/** Long enough, even at half, for a retry to wait in the store. */
const LONG_BACKOFF = { share: 0.2, ms: 7000 };
/** Faults fall within this share of the run, so that each has work to interrupt. */
const FAULT_SPAN = 0.75;
const PATIENCE_MS = 300_000;

export interface ChaosPlan {
  seed: number;
  jobs: number;
  nodes: number;
  faults: Fault[];
  /** Slows the run so that it outlasts its faults. 0 is full speed. */
  hostRate: number;
}

export interface ChaosReport {
  /** Broken promises. Empty is a pass. */
  violations: string[];
  status: BatchStatus;
  posts: number;
}

export async function runChaos(plan: ChaosPlan, say: (line: string) => void): Promise<ChaosReport> {
  const { seed, jobs, nodes, faults } = plan;
  const origins = new MisbehavingOrigins(seed, jobs);
  const fleet = new Fleet();
  const isPost = (job: number): boolean => !origins.isHeld(job) && chance(seed, 'post', job) < POST_SHARE;
  const delayOf = (job: number): number =>
    Math.floor(Math.max(0, 1 - chance(seed, 'delay', job) / DELAYED_SHARE) * 8000);
  const backsOffLong = (job: number): boolean => chance(seed, 'backoff', job) < LONG_BACKOFF.share;
  const isFile = (job: number): boolean =>
    !isPost(job) &&
    !origins.isHeld(job) &&
    chance(seed, 'file', job) < FILE_SHARE &&
    habitOf(seed, job) !== 'gzip';
  const receiver = new Receiver();
  const violations: string[] = [];
  const seen: JobResult[] = [];

  async function inflictAll(): Promise<void> {
    for (const [turn, fault] of faults.entries()) {
      const due = Math.ceil((jobs * FAULT_SPAN * (turn + chance(seed, 'when', turn))) / faults.length);
      const victim = Math.floor(chance(seed, 'who', turn) * nodes);
      await until(`${due} results are read`, () => seen.length >= due, PATIENCE_MS);
      say(
        `${String(seen.length).padStart(7)} results read: ${fault}${fault === 'database' ? '' : ` node ${victim + 1}`}`,
      );
      await fleet.inflict(fault, victim);
    }
    origins.release();
  }

  try {
    await origins.start();
    await fleet.start(nodes, plan.hostRate);
    const [first, last] = [0, -1].map((at) => new Fetchyard({ url: fleet.urls.at(at) })) as [
      Fetchyard,
      Fetchyard,
    ];
    const list = Array.from({ length: jobs }, (_, job) => {
      const url = origins.urlOf(job);
      if (origins.isHeld(job)) return { url, timeoutMs: PATIENCE_MS };
      if (isPost(job)) return { url, method: 'POST', body: 'once' };
      if (isFile(job)) return { url, response: 'file' as const, delayMs: delayOf(job) };
      return delayOf(job) > 0
        ? { url, delayMs: delayOf(job) }
        : backsOffLong(job)
          ? { url, backoffMs: LONG_BACKOFF.ms }
          : url;
    });
    const resultsUrl = await receiver.start();
    const { id, createdAt } = await first.submit(list, {
      resultsUrl,
      defaults: { timeoutMs: 1500, retries: 5 },
    });
    const signal = AbortSignal.timeout(PATIENCE_MS);
    const follow = async (): Promise<void> => {
      for await (const result of last.results(id, { signal })) seen.push(result);
    };
    await Promise.all([follow(), inflictAll()]);

    await until(
      'every result is pushed',
      async () => (await first.status(id)).push?.state !== 'pending',
      PATIENCE_MS,
    );
    violations.push(...receiver.faultsAgainst(seen));

    let position = 0;
    for await (const result of first.results(id, { signal })) {
      if (JSON.stringify(result) !== JSON.stringify(seen[position++]))
        violations.push(`result ${position} changed after it was shown`);
    }
    if (position !== jobs || seen.length !== jobs)
      violations.push(`${seen.length} results followed and ${position} stored, for ${jobs} jobs`);
    if (new Set(seen.map(({ index }) => index)).size !== seen.length)
      violations.push('a job has two results');
    async function contentOf({ index = 0, body, sha256 }: JobResult): Promise<string | undefined> {
      if (!isFile(index)) return body;
      const text = await (await first.body(id, index)).text();
      return createHash('sha256').update(text).digest('hex') === sha256 ? text : undefined;
    }
    const files = seen.filter(({ file }) => file !== undefined).length;
    await until('no stray file is left', () => fleet.countFiles() === files, 60_000).catch(() =>
      violations.push(`${fleet.countFiles()} files are stored for ${files} results`),
    );
    for (const [at, result] of seen.entries()) {
      const job = result.index as number;
      const wrong = (what: string): number => violations.push(`${what}: ${JSON.stringify(result)}`);
      if (result.seq !== at + 1) wrong('a gap in seq');
      if (result.url !== origins.urlOf(job) || (result.ok && (await contentOf(result)) !== bodyOf(job)))
        wrong("another job's result");
      if (isPost(job) && (origins.requests[job] ?? 0) > 1) wrong('a POST was sent twice');
      const isEarly = (origins.firstRequestAt[job] ?? 0) < Date.parse(createdAt) + delayOf(job) - 2;
      if (!isPost(job) && !origins.isHeld(job) && isEarly) wrong('a delayed job ran early');
      const isMissing = !origins.isHeld(job) && habitOf(seed, job) === 'missing';
      if (!isPost(job) && result.ok === isMissing) wrong('a GET ended wrongly');
    }
    violations.push(...fleet.surprises);
    return {
      violations,
      status: await first.status(id),
      posts: list.filter((_, job) => isPost(job)).length,
    };
  } finally {
    const codes = await fleet.close();
    if (codes.some((code) => code !== 0)) violations.push(`exit codes on SIGTERM: ${codes.join(', ')}`);
    await Promise.all([origins.close(), receiver.close()]);
  }
}
