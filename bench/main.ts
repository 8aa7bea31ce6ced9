// npm run bench [-- SUITE…] [--runs N]. Needs Linux, two cores, nginx, redis-server, aria2, python3-scrapy and curl.
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { Report } from './lib/report.js';
import { Stage } from './lib/stage.js';
import * as cluster from './suites/cluster.js';
import * as fairness from './suites/fairness.js';
import * as files from './suites/files.js';
import * as footprint from './suites/footprint.js';
import * as pacing from './suites/pacing.js';
import * as queue from './suites/queue.js';
import * as throughput from './suites/throughput.js';
import * as web from './suites/web.js';

const SUITES: Record<string, (stage: Stage, report: Report) => Promise<void>> = {
  ...web,
  ...fairness,
  ...throughput,
  ...queue,
  ...files,
  ...pacing,
  ...footprint,
  ...cluster,
};

/** What runs when no suite is named: the shapes of real work, each beside a peer. */
const HEADLINE = ['web', 'handshakes', 'batch', 'http2', 'queue', 'single', 'files'];

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { runs: { type: 'string', default: '3' } },
});
const unknown = positionals.find((name) => !(name in SUITES));
if (unknown)
  throw new Error(`There is no suite "${unknown}". The suites are: ${Object.keys(SUITES).join(', ')}.`);

console.log(
  `Node ${process.version} on ${cpus().length} × ${cpus()[0]?.model}. Medians of ${values.runs}, then each run.`,
);
const report = new Report(Number(values.runs));
const stage = new Stage();
try {
  await stage.open();
  for (const name of positionals.length > 0 ? positionals : HEADLINE) await SUITES[name]?.(stage, report);
} finally {
  await stage.close();
}
console.log(`\n${report.missed} required target(s) missed.`);
process.exitCode = report.missed > 0 ? 1 : 0;
