import type { Command } from 'commander';
import { loadConfig, OVERRIDES } from '../config/index.js';
import { addOverrides, flagsOf } from './flags.js';
import { tuneHeap } from './tune-heap.js';

const HELP = `
Each flag has a variable: --host-rate is FETCHYARD_HOST_RATE. Flags beat variables, which beat the
file. FETCHYARD_API_KEY sets a key that callers must send, and FETCHYARD_CALLBACK_SECRET signs callbacks.
SIGHUP reloads the limits and hosts of the file.

Examples:
  fetchyard serve --allow-private --host-rate 100
  FETCHYARD_API_KEY=$(openssl rand -hex 24) fetchyard serve --listen 0.0.0.0
  fetchyard serve --config fetchyard.yaml --database-url postgres://db.internal/fetchyard`;

export function addServeCommand(program: Command): void {
  const command = program
    .command('serve')
    .description('serve the API and the dashboard')
    .option('--config <FILE>', 'a YAML file of settings')
    .addHelpText('after', HELP)
    .action(() => serve(command));
  addOverrides(command, OVERRIDES);
}

async function serve(command: Command): Promise<void> {
  const config = loadConfig(flagsOf(command), process.env);
  tuneHeap(config.threads);
  const { startService } = await import('../service/index.js');
  const service = await startService(config);
  await new Promise<void>((resolve, reject) => {
    let firstSignalAt: number | undefined;
    const stop = (): void => {
      firstSignalAt ??= performance.now();
      // A second signal ends the grace period, unless it is the first one again, passed on by npm.
      const isInsisting = performance.now() - firstSignalAt > 250;
      service.stop(isInsisting ? 0 : undefined).then(resolve, reject);
    };
    process.on('SIGHUP', () => void service.reload(() => loadConfig(flagsOf(command), process.env)));
    process.on('SIGTERM', stop).on('SIGINT', stop);
    process.stdout.write(`Fetchyard is listening on ${service.url}\n`);
  });
}
