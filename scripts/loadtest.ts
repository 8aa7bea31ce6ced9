// Drives POST /v1/fetch with autocannon, against a site on loopback that answers at once.
import { createServer } from 'node:http';
import { parseArgs } from 'node:util';
import autocannon from 'autocannon';
import { listen } from './lib/listen.js';
import { scratchFolder, startServer } from './lib/processes.js';

const { values } = parseArgs({
  options: { seconds: { type: 'string', default: '10' }, connections: { type: 'string', default: '64' } },
});
const origin = await listen(createServer((_request, response) => response.end('x'.repeat(1024))));
const folder = scratchFolder();
const unlimited = ['--host-rate', '0', '--host-concurrency', '0'];
const server = await startServer(['--port', '0', '--data', folder.path, '--allow-private', ...unlimited]);

try {
  const result = await autocannon({
    url: `${server.url}/v1/fetch`,
    method: 'POST',
    body: JSON.stringify({ url: origin.url }),
    connections: Number(values.connections),
    duration: Number(values.seconds),
    verifyBody: (body) => String(body).includes('"ok":true'),
  });
  console.log(autocannon.printResult(result));
  const faults = result.errors + result.non2xx + result.mismatches;
  console.log(`${result.requests.total} fetches, ${faults} of them not ok.`);
  process.exitCode = faults > 0 ? 1 : 0;
} finally {
  await server.stop();
  await origin.close();
  folder.remove();
}
