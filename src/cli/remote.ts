// What the commands for a running server share.

import type { Command } from 'commander';
import { Connection, Fetchyard, FetchyardError } from '../client/index.js';
import { codeOf, messageOf } from '../job/index.js';
import { FlagReader } from './flags.js';

export interface Remote {
  client: Fetchyard;
  connection: Connection;
  settings: FlagReader;
  /** Prints the value as JSON under --json, and otherwise the text. */
  show(value: unknown, text: string): void;
}

export function addRemoteCommand(
  program: Command,
  usage: string,
  description: string,
  run: (remote: Remote, ...args: string[]) => Promise<void>,
): Command {
  const command = program
    .command(usage)
    .description(description)
    .helpGroup('For a running server:')
    .option(
      '--server <URL>',
      'the server (default http://127.0.0.1:8080); its key is read from FETCHYARD_API_KEY',
    )
    .option('--json', 'print JSON, for programs');
  return command.action(async () => {
    if (command.args.includes(''))
      throw new Error(`An argument is empty. The command is: fetchyard ${usage}`);
    const settings = new FlagReader(command);
    const port = /^\d+$/.test(settings.get('port') ?? '') ? settings.get('port') : 8080;
    const [url, apiKey] = [
      checkServerUrl(settings.get('server') ?? `http://127.0.0.1:${port}`),
      settings.get('api-key'),
    ];
    const show = (value: unknown, text: string): void =>
      void process.stdout.write(settings.isOn('json') ? `${JSON.stringify(value)}\n` : text);
    // A reader that has had enough, as `head` does, is no failure.
    process.stdout.on('error', (error) => process.exit(codeOf(error) === 'EPIPE' ? 0 : 2));
    await run(
      { client: new Fetchyard({ url, apiKey }), connection: new Connection(url, apiKey), settings, show },
      ...command.args,
    ).catch((error: unknown) => {
      throw explained(error, url);
    });
  });
}

export function checkServerUrl(url: string): string {
  if (/^https?:\/\//.test(url) && URL.canParse(url)) return url;
  throw new Error('--server must be a URL, such as http://127.0.0.1:8080.');
}

/** The server's refusal in terms of flags, or why the server was not reached. */
export function explained(error: unknown, url: string): unknown {
  if (error instanceof FetchyardError) {
    const hint = error.code === 'unauthorized' ? ' Set FETCHYARD_API_KEY.' : '';
    const message = error.message
      .replace(/^The body\b/, 'The list')
      .replace(/\b(column|charset)=(\w*)/g, (_, name, value) => `--${name}${value && ` ${value}`}`)
      .replace('?only=', '--only ')
      .replace('under limits.named', '$& in the --config file')
      .replace(
        'PUT it to /v1/limits/named/NAME',
        'for a running server: fetchyard limit NAME --named --rate N',
      )
      .replace('GET /v1/limits', '"fetchyard limit"');
    return new Error(message + hint);
  }
  if (!(error instanceof TypeError && error.cause)) return error;
  return new Error(
    `Cannot reach the server at ${new URL(url).origin}: ${messageOf(error.cause)}. Start one with "fetchyard serve", or name it with --server.`,
  );
}
