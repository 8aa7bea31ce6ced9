// npm run chaos [-- --cluster] [--seed N] [--jobs N]
import { parseArgs } from 'node:util';
import type { Fault } from './fleet.js';
import { runChaos } from './run-chaos.js';

const { values } = parseArgs({
  options: { cluster: { type: 'boolean' }, seed: { type: 'string', default: '1' }, jobs: { type: 'string' } },
});
const clusterFaults: Fault[] = ['kill', 'freeze', 'database', 'freeze', 'kill', 'database', 'kill', 'freeze'];
const shape = values.cluster
  ? { jobs: 50_000, nodes: 3, faults: clusterFaults, hostRate: 200 }
  : { jobs: 100_000, nodes: 1, faults: Array<Fault>(20).fill('kill'), hostRate: 0 };
const plan = { ...shape, seed: Number(values.seed), jobs: Number(values.jobs ?? shape.jobs) };

console.log(
  `Seed ${plan.seed}: ${plan.jobs} jobs on ${plan.nodes} node(s), with ${plan.faults.length} faults.`,
);
const { violations, status, posts } = await runChaos(plan, console.log);
console.log(`${posts} of the jobs were POSTs.`);
console.log(`${status.succeeded} ok, ${status.failed} failed: ${JSON.stringify(status.errors)}`);
console.log(
  violations.slice(0, 20).join('\n') ||
    'One result for each job, seq without gaps, no POST sent twice, none early, all pushed, every file whole and none stray.',
);
process.exitCode = violations.length > 0 ? 1 : 0;
