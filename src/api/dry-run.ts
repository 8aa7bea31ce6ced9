import { randomUUID } from 'node:crypto';
import { type FileHandle, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Response } from 'express';
import { escapeLineSeparators } from '../base/index.js';
import {
  checkJobs,
  type Job,
  type JobList,
  MiB,
  mergeOptions,
  settingsOf,
  showAddress,
} from '../job/index.js';
import type { ApiContext } from './route.js';

/** A fault on the last line must still be a 400, so the answer waits for it: past this size, in a file. */
const MAX_HELD_LENGTH = 2 * MiB;

export async function sendDryRun(
  { balancer, defaults }: ApiContext,
  response: Response,
  list: JobList,
): Promise<void> {
  const settings = settingsOf(mergeOptions(defaults, list.defaults));
  let held = '';
  let spool: FileHandle | undefined;
  try {
    const describe = (index: number, _spec: unknown, job: Job): void => {
      held += `${escapeLineSeparators(JSON.stringify({ index, ...understood(job) }))}\n`;
    };
    for await (const _count of checkJobs(list, settings, balancer, describe)) {
      if (held.length < MAX_HELD_LENGTH) continue;
      spool ??= await openSpool();
      await spool.appendFile(held);
      held = '';
    }
    response.writeHead(200, { 'content-type': 'application/x-ndjson' });
    if (spool) await pipeline(spool.createReadStream({ start: 0 }), response, { end: false });
    response.end(held);
  } finally {
    await spool?.close();
  }
}

function understood({ target, ref }: Job): object {
  if (Array.isArray(target)) return { urls: target.map(showAddress), ref };
  return { url: showAddress(target), ref, error: typeof target === 'string' ? undefined : target.error };
}

/** A file without a name, which nothing can leave behind. */
async function openSpool(): Promise<FileHandle> {
  const path = join(tmpdir(), `fetchyard-${randomUUID()}`);
  const file = await open(path, 'wx+', 0o600);
  await rm(path);
  return file;
}
