#!/usr/bin/env node
import { Console } from 'node:console';
import { Command, CommanderError } from 'commander';
import { VERSION } from '../base/index.js';
import { messageOf } from '../job/index.js';
import { addBatchCommands } from './batch-commands.js';
import { addFetchCommand } from './fetch-command.js';
import { addLimitCommands } from './limit-commands.js';
import { addServeCommand } from './serve-command.js';

const COULD_NOT_RUN = 2;

const program = new Command('fetchyard')
  .description('A job queue and load balancer for HTTP fetches.')
  .version(VERSION)
  .showHelpAfterError('Add --help to see what is allowed.')
  .exitOverride()
  // The console takes no offence at a reader that leaves early, as `head` does.
  .configureOutput({ writeOut: (text) => new Console(process.stdout).log(text.replace(/\n$/, '')) })
  .addHelpText(
    'after',
    `
Examples:
  cat urls.txt | fetchyard fetch > out.ndjson    fetch a list, with no server
  fetchyard serve                                serve the API and the dashboard
  fetchyard submit urls.txt --name nightly       give a list to a running server`,
  );
addServeCommand(program);
addFetchCommand(program);
addBatchCommands(program);
addLimitCommands(program);

try {
  await program.parseAsync();
} catch (error) {
  // Commander has already said what it had to.
  if (!(error instanceof CommanderError)) process.stderr.write(`fetchyard: ${messageOf(error)}\n`);
  process.exitCode = error instanceof CommanderError && error.exitCode === 0 ? 0 : COULD_NOT_RUN;
}
