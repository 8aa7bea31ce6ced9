// The flags that say what to do with a list, which `fetch` and `submit` share.

import { readFileSync } from 'node:fs';
import type { Command } from 'commander';
import { z } from 'zod';
import { type Call, queryString } from '../client/index.js';
import { decodeTextFile, readSwitch } from '../config/index.js';
import {
  batchOptions,
  charsetOption,
  closedObject,
  messageOf,
  queryOptions,
  typeOfList,
  validate,
  validateStrings,
} from '../job/index.js';
import type { FlagReader } from './flags.js';

const { headers: headersOption, ...jobOptions } = queryOptions;
const { callbackUrl, resultsUrl, ...listOptions } = batchOptions;
const FOR_A_RUN = { ...listOptions, charset: charsetOption, ...jobOptions };
const FOR_A_SERVER = { ...FOR_A_RUN, callbackUrl, resultsUrl };

/** What is sent with a list. */
export type ListRequest = Required<Pick<Call, 'query' | 'headers'>>;

export function addListFlags(command: Command, takesReceivers: boolean): void {
  const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value];
  // A switch may be given a value, so it would take the file that follows it for one.
  const strays: string[] = [];
  const collectSwitch = (value: string, earlier?: string[]): string[] => {
    if (readSwitch(value) !== undefined) return collect(value, earlier);
    strays.push(value);
    return collect('true', earlier);
  };
  command.hook('preAction', () => {
    if (command.args.push(...strays) > 1)
      throw new Error(`A switch takes true or false, not "${strays[0]}".`);
    command.processedArgs[0] = command.args[0];
  });
  command.optionsGroup('Job and batch options (times and sizes take units, as in 30s or 100MB):');
  command.option(
    '-H, --header <HEADER>',
    'A header for every job, as "Name: value". Repeat it for more.',
    collect,
  );
  for (const [field, schema] of Object.entries(takesReceivers ? FOR_A_SERVER : FOR_A_RUN)) {
    const value = field === 'template' ? '<JSON|@FILE>' : schema.type === 'boolean' ? '[BOOL]' : '<VALUE>';
    command.option(
      `--${flagOf(field)} ${value}`,
      schema.description ?? '',
      schema.type === 'boolean' ? collectSwitch : collect,
    );
  }
}

/** Checked here as well as by the server, so that an error names the flag. */
export function listRequestOf(settings: FlagReader, file: string | undefined): ListRequest {
  const given = Object.entries(FOR_A_SERVER).flatMap(([field, schema]) => {
    const flag = `--${flagOf(field)}`;
    const written = settings
      .all(flagOf(field))
      .map((each): [string, string] => [flag, field === 'template' ? orFile(each) : each]);
    return written.length === 0
      ? []
      : [[field, validateStrings(closedObject({ [flag]: schema }), written, 'The flags')[flag]]];
  });
  const { template, ...query } = Object.fromEntries(given);
  const secrets = queryString({ template, headers: headersOf(settings.all('header')) });
  const type = typeOfList(file);
  return {
    query,
    headers: { ...(secrets && { 'fetchyard-query': secrets }), ...(type && { 'content-type': type }) },
  };
}

function flagOf(field: string): string {
  return field.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`);
}

function orFile(written: string): string {
  try {
    return written.startsWith('@') ? decodeTextFile(readFileSync(written.slice(1))) : written;
  } catch (error) {
    throw new Error(`Cannot read the template: ${messageOf(error)}.`);
  }
}

function headersOf(lines: string[]): Record<string, string> | undefined {
  if (lines.length === 0) return undefined;
  if (!lines.every((line) => line.includes(':')))
    throw new Error('-H takes a name, a colon and a value, as in -H "Accept: text/html".');
  const headers = Object.fromEntries(
    lines.map((line) => [line.slice(0, line.indexOf(':')), line.slice(line.indexOf(':') + 1).trim()]),
  );
  return validate(z.object({ headers: headersOption }), { headers }, 'The flags').headers;
}
