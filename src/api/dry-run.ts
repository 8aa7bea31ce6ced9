import { pipeline } from 'node:stream/promises';
import type { Response } from 'express';
import {
  bodyText,
  checkJobs,
  type Job,
  type JobList,
  type JobOptions,
  lowerCased,
  mergeOptions,
  parseExactJson,
  settingsOf,
  showAddress,
} from '../job/index.js';
import type { ApiContext } from './route.js';
import { Spool } from './spool.js';

const SECRET_NAME = /auth(?!or$)|cookie|key$|token|secret|passw|session|signature|credential/i;
const MASK = '***';
/** A JSON string, and the string that it names if it is a name. One that is never closed is read only once. */
const JSON_TEXTS = /"([^"\\]*(?:\\.[^"\\]*)*)"?(\s*:\s*"[^"\\]*(?:\\.[^"\\]*)*")?/g;

/** A fault on the last line must still be a 400, so the answer waits for it. */
export async function sendDryRun(
  { offerings, defaults }: ApiContext,
  response: Response,
  list: JobList,
): Promise<void> {
  const settings = settingsOf(mergeOptions(defaults, list.defaults));
  const spool = new Spool();
  try {
    await checkJobs(list, settings, offerings, {
      visit: (index, _spec, job) => spool.add({ index, ...understood(job, defaults) }),
      settle: () => spool.settle(),
    });
    response.writeHead(200, { 'content-type': 'application/x-ndjson' });
    await pipeline(spool.read(), response);
  } finally {
    await spool.close();
  }
}

/** @param operators The server's own defaults, which are not the caller's to see. */
function understood({ target, ref, settings }: Job, operators: JobOptions): object {
  const { method, headers, spellings, options } = settings;
  const hidden = lowerCased(operators.headers ?? {});
  const shown = Object.entries(headers).map(([name, value]) => [
    spellings?.[name] ?? name,
    SECRET_NAME.test(name) || hidden[name] === value ? MASK : value,
  ]);
  const body = options.body === operators.body ? options.body && MASK : options.body;
  return {
    ...(Array.isArray(target) ? { urls: target.map(showAddress) } : { url: showAddress(target) }),
    ref,
    method: method === 'GET' ? undefined : method,
    headers: shown.length > 0 ? Object.fromEntries(shown) : undefined,
    body: typeof body === 'string' ? masked(body) : body && parseExactJson(masked(bodyText(body))),
    meta: options.meta,
    saveAs: options.saveAs,
    runAt: options.runAt,
    delayMs: options.delayMs,
    error: typeof target === 'string' || Array.isArray(target) ? undefined : target.error,
  };
}

function masked(json: string): string {
  return json.replace(JSON_TEXTS, (whole, name: string, value: string | undefined) =>
    value && SECRET_NAME.test(name) ? `"${name}":"${MASK}"` : whole,
  );
}
