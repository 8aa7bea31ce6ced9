import { pipeline } from 'node:stream/promises';
import type { Response } from 'express';
import { checkJobs, type Job, type JobList, mergeOptions, settingsOf, showAddress } from '../job/index.js';
import type { ApiContext } from './route.js';
import { Spool } from './spool.js';

/** A fault on the last line must still be a 400, so the answer waits for it. */
export async function sendDryRun(
  { offerings, defaults }: ApiContext,
  response: Response,
  list: JobList,
): Promise<void> {
  const settings = settingsOf(mergeOptions(defaults, list.defaults));
  const spool = new Spool();
  try {
    const describe = (index: number, _spec: unknown, job: Job): void =>
      spool.add({ index, ...understood(job) });
    for await (const _count of checkJobs(list, settings, offerings, describe)) await spool.settle();
    response.writeHead(200, { 'content-type': 'application/x-ndjson' });
    await pipeline(spool.read(), response);
  } finally {
    await spool.close();
  }
}

function understood({ target, ref }: Job): object {
  if (Array.isArray(target)) return { urls: target.map(showAddress), ref };
  return { url: showAddress(target), ref, error: typeof target === 'string' ? undefined : target.error };
}
