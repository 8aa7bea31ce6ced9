// A tour of Fetchyard against sample sites on loopback. With --stay it goes on, for the dashboard.
import { setTimeout as delay } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { Fetchyard } from '../src/client/client.js';
import type { JobResult } from '../src/client/public.js';
import { scratchFolder, startServer } from './lib/processes.js';
import { startSampleOrigins } from './lib/sample-origins.js';

const STAY_MINUTES = 10;

const { stay } = parseArgs({ options: { stay: { type: 'boolean' } } }).values;
const origins = await startSampleOrigins();
const { fast, slow, flaky, throttling } = origins;
const folder = scratchFolder();
const limits = ['--host-rate', '100', '--host-concurrency', '32', '--depth', '16'];
const server = await startServer(['--port', '0', '--data', folder.path, '--allow-private', ...limits]);
const yard = new Fetchyard({ url: server.url });

function pages(origin: { url: string }, count: number): string[] {
  return Array.from(
    { length: count },
    (_, page) => `${origin.url}/${page % 40 === 7 ? 'missing' : 'pages'}/${page}`,
  );
}

function nameOf(url: string): string {
  return Object.entries(origins).find(([, origin]) => url.startsWith(`${origin.url}/`))?.[0] ?? url;
}

async function showBatch(): Promise<void> {
  console.log(
    'A batch: 30 URLs on each of four sites, the slow one listed first. One page on each is a 404.',
  );
  const { id } = await yard.submit([slow, throttling, flaky, fast].flatMap((origin) => pages(origin, 30)));
  const startedAt = performance.now();
  const bySite = new Map<string, JobResult[]>();
  for await (const result of yard.results(id)) {
    const site = nameOf(result.url);
    const results = [...(bySite.get(site) ?? []), result];
    bySite.set(site, results);
    if (results.length < 30) continue;
    const ok = results.filter((each) => each.ok).length;
    const requests = results.reduce((sum, { attempts }) => sum + attempts, 0);
    const took = Math.round(performance.now() - startedAt);
    console.log(
      `  ${site.padEnd(10)} done after ${String(took).padStart(4)} ms: ${ok} of 30 ok, in ${requests} requests`,
    );
  }
}

async function showRace(): Promise<void> {
  console.log('\nA race: one job with two mirrors.');
  const { race = [], durationMs } = await yard.fetch({ urls: [`${slow.url}/file`, `${fast.url}/file`] });
  for (const { url, outcome } of race)
    console.log(`  ${nameOf(url).padEnd(10)} ${outcome} after ${durationMs} ms`);
}

async function showTimeout(): Promise<void> {
  console.log('\nA timeout: 250 ms for the slow site.');
  const { error, durationMs } = await yard.fetch({ url: `${slow.url}/report`, timeoutMs: 250, retries: 0 });
  console.log(`  ${error?.code} after ${durationMs} ms: ${error?.message}`);
}

async function keepBusy(): Promise<void> {
  console.log(`\nThe dashboard is at ${server.url} for ${STAY_MINUTES} minutes. Ctrl-C stops it.`);
  const stop = new AbortController();
  process.once('SIGINT', () => stop.abort()).once('SIGTERM', () => stop.abort());
  await yard.submit([...pages(slow, 8000), ...pages(throttling, 4000)]);
  for (let round = 0; round < STAY_MINUTES * 5 && !stop.signal.aborted; round++) {
    await yard.submit([...pages(fast, 500 + 300 * (round % 3)), ...pages(flaky, 600)]);
    await delay(12_000, undefined, { signal: stop.signal }).catch(() => console.log('Stopping.'));
  }
}

try {
  await showBatch();
  await showRace();
  await showTimeout();
  if (stay) await keepBusy();
  else console.log('\nTo watch the dashboard at work: npm run demo -- --stay');
} finally {
  await server.stop();
  await Promise.all(Object.values(origins).map((origin) => origin.close()));
  folder.remove();
}
