import { type Command, Option } from 'commander';
import { type Flags, loadConfig, OVERRIDES, readSwitch, variableOf } from '../config/index.js';
import { batchLabels, closedObject, scalarOptions, validateStrings } from '../job/index.js';
import { addOverrides, flagsOf } from './flags.js';
import { OutFolder } from './out-folder.js';
import { type FetchOptions, runFetch } from './run-fetch.js';

const ENGINE_OVERRIDES = OVERRIDES.filter(({ isForFetch }) => isForFetch);

const QUERY_FLAGS = { ...scalarOptions, ...batchLabels };

const HELP = `
The list is one URL a line, or JSON, NDJSON, CSV or a sitemap, gzipped or not. Results go to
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
    .addOption(
      new Option('--format <FORMAT>', 'how to print results (default ndjson)').choices(['ndjson', 'csv']),
    )
    .option('--ordered', 'print results in the order of the input')
    .option(
      '--out <DIR>',
      'save the bodies there as files; a second run fetches only what is missing or has changed',
    )
    .option('--dry-run', 'print the jobs as they were understood, and fetch nothing')
    .option('--column <NAME>', "the name or number of a table's URL column")
    .option('--data <DIR>', 'keep progress here, so that the same command carries on after an interruption')
    .option('--config <FILE>', 'a YAML file of limits, pools, egress rules and defaults')
    .addHelpText('after', HELP)
    .action((file: string | undefined) => fetchList(file, flagsOf(command)));
  command.optionsGroup('Job and batch options:');
  for (const [field, schema] of Object.entries(QUERY_FLAGS)) {
    command.option(
      `--${flagOf(field)} ${schema.type === 'boolean' ? '[BOOL]' : '<VALUE>'}`,
      schema.description,
    );
  }
  command.optionsGroup('Limits and egress (not with --server):');
  addOverrides(command, ENGINE_OVERRIDES);
}

function flagOf(field: string): string {
  return field.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`);
}

async function fetchList(file: string | undefined, flags: Flags): Promise<void> {
  const setting = (name: string): string | undefined =>
    flags[name] === undefined ? process.env[variableOf(name)] || undefined : String(flags[name]);
  const isOn = (name: string): boolean => {
    const state = readSwitch(setting(name) ?? 'off');
    if (state === undefined)
      throw new Error(`${variableOf(name)} must be true or false, not "${setting(name)}".`);
    return state;
  };
  const server = setting('server');
  const format = setting('format') ?? 'ndjson';
  if (format !== 'ndjson' && format !== 'csv')
    throw new Error(`FETCHYARD_FORMAT must be ndjson or csv, not "${format}".`);
  const clash = ['data', 'config', ...ENGINE_OVERRIDES.map(({ name }) => name)].find(
    (name) => flags[name] !== undefined,
  );
  if (server && clash)
    throw new Error(`--${clash} has no effect on a running server. Give it to "fetchyard serve" instead.`);
  if (server && !/^https?:\/\//.test(server))
    throw new Error('--server must be a URL, such as http://127.0.0.1:8080.');

  const [query, outPath] = [jobOptions(setting), setting('out')];
  if (outPath !== undefined) query.response ??= 'file';
  else if (query.response === 'file' && !server && !isOn('dry-run'))
    throw new Error('Say where the files go, with --out DIR.');
  const out = outPath === undefined || isOn('dry-run') ? undefined : new OutFolder(outPath);

  process.exitCode = await runFetch({
    out,
    file: file === '-' ? undefined : file,
    query: { ...query, column: setting('column') },
    format,
    isOrdered: isOn('ordered'),
    isDryRun: isOn('dry-run'),
    engine: server
      ? { url: server, apiKey: setting('api-key') }
      : { config: loadConfig(flags, process.env, ENGINE_OVERRIDES), data: setting('data') ?? out?.ownFolder },
  });
}

/** Checked here as well as by the server, so that an error names the flag. */
function jobOptions(setting: (name: string) => string | undefined): FetchOptions['query'] {
  const given = Object.entries(QUERY_FLAGS).flatMap(([field, schema]) => {
    const flag = `--${flagOf(field)}`;
    const written = setting(flagOf(field));
    if (written === undefined) return [];
    return [[field, validateStrings(closedObject({ [flag]: schema }), [[flag, written]], 'The flags')[flag]]];
  });
  return Object.fromEntries(given);
}
