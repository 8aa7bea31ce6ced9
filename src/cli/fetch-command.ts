import type { Command } from 'commander';
import { loadConfig, OVERRIDES } from '../config/index.js';
import { addOverrides, FlagReader } from './flags.js';
import { addListFlags, listRequestOf } from './list-flags.js';
import { addPrintFlags, printOptionsOf } from './printer.js';
import { checkServerUrl } from './remote.js';
import { runFetch } from './run-fetch.js';

const ENGINE_OVERRIDES = OVERRIDES.filter(({ isForFetch }) => isForFetch);

const HELP = `
The list is one URL a line, or JSON, NDJSON, CSV, .xlsx or a sitemap, gzipped or not. Results go to
standard output and progress to standard error. It exits 0 if every job was ok, 1 if some failed,
and 2 if it could not run.

Examples:
  cat urls.txt | fetchyard fetch > out.ndjson
  fetchyard fetch links.csv --response none --format csv --ordered > checked.csv
  fetchyard fetch images.txt --out images > manifest.ndjson
  fetchyard fetch big.txt.gz --data ./run --host-rate 50 > out.ndjson   # again after Ctrl-C to carry on
  FETCHYARD_API_KEY=… fetchyard fetch urls.txt --server https://fetchyard.internal`;

export function addFetchCommand(program: Command): void {
  const command = program
    .command('fetch')
    .description('fetch a list of URLs and print the results')
    .argument('[FILE]', 'the list; - or nothing reads standard input')
    .option('--server <URL>', 'use a running server')
    .option('--dry-run', 'print the jobs as they will be sent, and fetch nothing')
    .option('--data <DIR>', 'keep progress here, so that the same command carries on after an interruption')
    .option('--config <FILE>', 'a YAML file of limits, pools, egress rules and defaults')
    .addHelpText('after', HELP)
    .action((file: string | undefined) =>
      fetchList(file === '-' ? undefined : file, new FlagReader(command)),
    );
  addPrintFlags(command);
  addListFlags(command, false);
  command.optionsGroup('Limits and egress (not with --server):');
  addOverrides(command, ENGINE_OVERRIDES);
}

async function fetchList(file: string | undefined, settings: FlagReader): Promise<void> {
  const { flags } = settings;
  const [server, isDryRun] = [settings.get('server'), settings.isOn('dry-run')];
  const clash = ['data', 'config', ...ENGINE_OVERRIDES.map(({ name }) => name)].find(
    (name) => flags[name] !== undefined,
  );
  if (server && clash)
    throw new Error(`--${clash} has no effect on a running server. Give it to "fetchyard serve" instead.`);
  const request = listRequestOf(settings, file);
  if (settings.get('out') !== undefined) request.query.response ??= 'file';
  else if (request.query.response === 'file' && !server && !isDryRun)
    throw new Error('Say where the files go, with --out DIR.');
  const printing = printOptionsOf(settings);

  process.exitCode = await runFetch({
    ...printing,
    file,
    request,
    isDryRun,
    engine: server
      ? { url: checkServerUrl(server), apiKey: settings.get('api-key') }
      : {
          config: loadConfig(flags, process.env, ENGINE_OVERRIDES),
          data: settings.get('data') ?? printing.out?.ownFolder,
        },
  });
}
