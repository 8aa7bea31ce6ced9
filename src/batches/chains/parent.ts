import { createHash } from 'node:crypto';
import {
  type Address,
  basicAuthorization,
  type Job,
  type JobOptions,
  mergeHeaders,
  type Outcome,
  onwardHeaders,
  targetOf,
} from '../../job/index.js';

export interface Parent {
  job: Job;
  index: number;
  /** The URL that was asked for, which is the one that the job's headers were meant for. */
  url: string;
  /** The URL that answered. */
  base: string;
  /** Its `Link` header. */
  link: string;
}

export function parentOf(job: Job, index: number, { race, finalUrl, response }: Outcome): Parent {
  const winner = race?.findIndex((entry) => entry.outcome === 'won') ?? 0;
  const url = [job.target].flat()[winner] as string;
  return { job, index, url, base: finalUrl ?? url, link: String(response?.headers.link ?? '') };
}

/** The parent's options, without those that are about it alone, and without headers that must not go where the child does. */
export function inherited(
  { job, url }: Parent,
  targets: Address[],
  hasBody = job.settings.options.body !== undefined,
): JobOptions {
  const { runAt, delayMs, sha256, saveAs, ...options } = job.settings.options;
  const { origin, credentials } = targetOf(url);
  const known = targets.map((target) => (typeof target === 'string' ? targetOf(target) : undefined));
  if (!known.every((target) => target?.origin === origin))
    return {
      ...options,
      headers: options.headers && onwardHeaders(options.headers, { isSameOrigin: false, hasBody }),
    };
  // A relative link keeps the password of its base, and an absolute one does not.
  if (credentials === undefined || known.some((target) => target?.credentials !== undefined)) return options;
  return {
    ...options,
    headers: mergeHeaders({ authorization: basicAuthorization(credentials) }, options.headers),
  };
}

export function digestOf(url: string, length: number, more = ''): string {
  const { origin, path } = targetOf(url);
  return createHash('sha256')
    .update(origin + path + more)
    .digest('base64')
    .slice(0, length);
}
