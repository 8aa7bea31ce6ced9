import type { Command } from 'commander';
import { linesOf, type ResultsOptions } from '../client/index.js';
import type { BatchState, BatchStatus } from '../job/index.js';
import { addToList } from './flags.js';
import { count, duration, table } from './format.js';
import { openInput } from './input.js';
import { hostTable } from './limit-commands.js';
import { addListFlags, listRequestOf } from './list-flags.js';
import { addPrintFlags, Printer, printOptionsOf } from './printer.js';
import { addRemoteCommand, type Remote } from './remote.js';

const ACTIONS = {
  pause: "start no more of a batch's requests",
  resume: 'carry on with a paused batch',
  cancel: 'end every unfinished job of a batch',
} as const;

const KEY_OPTION = ['--idempotency-key <KEY>', 'a repeat with the same key gives the first batch'] as const;

export function addBatchCommands(program: Command): void {
  const submit = addRemoteCommand(
    program,
    'submit [FILE]',
    'send a list, and print the id of its batch',
    submitList,
  );
  submit.option('--dry-run', 'print the jobs as they will be sent, and store nothing');
  submit.option(...KEY_OPTION);
  addListFlags(submit, true);

  addRemoteCommand(program, 'batches', 'list batches, newest first', listBatches)
    .option('--state <LIST>', 'only those that are running, paused, done or cancelled', addToList)
    .option('--name <NAME>', 'only those with this name')
    .option('--limit <N>', 'how many to list (default 50)');

  addRemoteCommand(
    program,
    'status <ID>',
    'show how a batch stands, and what it waits for',
    async ({ client, show }, id) => {
      const batch = await client.status(id);
      const hosts = batch.state === 'running' ? await client.hosts({ batch: id, limit: 5 }) : [];
      show(batch, statusTable(batch) + (hosts.length > 0 ? `\n${hostTable(hosts)}` : ''));
    },
  );

  const results = addRemoteCommand(
    program,
    'results <ID>',
    "print a batch's results, until it ends",
    printResults,
  )
    .option('--only <KINDS>', 'succeeded, failed or cancelled, or several with commas', addToList)
    .option('--limit <N>', 'stop after this many')
    .option('--no-follow', 'stop at the results there are now');
  addPrintFlags(results);

  for (const [action, description] of Object.entries(ACTIONS)) {
    addRemoteCommand(program, `${action} <ID>`, description, async ({ client, show }, id) => {
      const batch = await client[action as keyof typeof ACTIONS](id);
      show(batch, `Batch ${batch.id} is ${batch.state}.\n`);
    });
  }
  addRemoteCommand(
    program,
    'retry <ID>',
    'make a new batch of the jobs that failed, and print its id',
    async ({ client, settings, show }, id) => {
      const batch = await client.retry(id, {
        only: settings.get('only')?.split(',') as ['failed'] | undefined,
        // Not the variable, which may hold the key of the batch that is being retried.
        idempotencyKey: settings.flags['idempotency-key'] as string | undefined,
      });
      show(batch, `${batch.id}\n`);
    },
  )
    .option('--only <KINDS>', 'failed, cancelled, or both with a comma (default failed)', addToList)
    .option(...KEY_OPTION);
  addRemoteCommand(
    program,
    'delete <ID>',
    'cancel a batch, and remove it with its results and files',
    async ({ client, show }, id) => {
      await client.delete(id);
      show({ id }, `Batch ${id} is deleted.\n`);
    },
  );
}

async function submitList({ connection, settings, show }: Remote, name?: string): Promise<void> {
  const file = name === '-' ? undefined : name;
  const { query, headers } = listRequestOf(settings, file);
  const dryRun = settings.isOn('dry-run') || undefined;
  const key = settings.get('idempotency-key');
  const body = await openInput(file);
  const response = await connection
    .call('/v1/batches', {
      query: { ...query, dryRun },
      headers: { ...headers, ...(key && { 'idempotency-key': key }) },
      body,
    })
    .finally(() => body.destroy());
  if (dryRun) {
    for await (const line of linesOf(response)) process.stdout.write(`${line}\n`);
    return;
  }
  const batch = (await response.json()) as BatchStatus;
  show(batch, `${batch.id}\n`);
}

async function listBatches({ client, settings, show }: Remote): Promise<void> {
  const page = await client.batches({
    state: settings.get('state') as BatchState | undefined,
    name: settings.get('name'),
    limit: settings.number('limit'),
  });
  const rows = page.batches.map((batch) => [
    batch.id,
    batch.state,
    batch.total,
    batch.succeeded,
    batch.failed,
    timeLeftOf(batch),
    batch.createdAt.replace(/\.\d+/, ''),
    batch.name,
  ]);
  show(
    page,
    rows.length > 0
      ? table([['ID', 'STATE', 'JOBS', 'OK', 'FAILED', 'TIME LEFT', 'CREATED', 'NAME'], ...rows]) +
          (page.next ? 'There are more. Raise --limit to see them.\n' : '')
      : 'There are no such batches.\n',
  );
}

async function printResults({ client, settings }: Remote, id: string): Promise<void> {
  const batch = await client.status(id);
  const selection = {
    only: settings.get('only') as ResultsOptions['only'],
    limit: settings.number('limit'),
    follow: settings.get('no-follow') !== 'false',
  };
  await new Printer(printOptionsOf(settings), { client }, new AbortController().signal).printResults(
    batch,
    selection,
  );
}

function timeLeftOf({ etaMs }: BatchStatus): string | undefined {
  return etaMs === undefined ? undefined : duration(etaMs / 1000);
}

function statusTable(batch: BatchStatus): string {
  const { total, succeeded, failed, cancelled, pending, push, nextRetry } = batch;
  const counted = (counts: Record<string, number> = {}): string =>
    Object.entries(counts)
      .map(([name, jobs]) => `${count(jobs)} × ${name}`)
      .join(', ');
  const delivery = (status: BatchStatus['callback']): string | undefined =>
    status && `${status.state}${status.lastError ? ` (${status.lastError.message})` : ''}`;
  const rows = [
    ['Batch', batch.id],
    ['Name', batch.name],
    ['State', batch.state],
    ['Priority', batch.priority],
    [
      'Jobs',
      `${count(total)}: ${count(succeeded)} ok, ${count(failed)} failed, ${count(cancelled)} cancelled, ${count(pending)} pending`,
    ],
    ['Errors', counted(batch.errors)],
    ['Statuses', counted(batch.statuses)],
    ['Time left', timeLeftOf(batch)],
    ['Next due', batch.nextRunAt],
    [
      'Next retry',
      nextRetry &&
        `job ${nextRetry.index}, after attempt ${nextRetry.attempts}. ${nextRetry.lastFailure ?? ''}`,
    ],
    ['Created', batch.createdAt],
    ['Finished', batch.finishedAt],
    ['Pushed', push && `${count(push.delivered)} results, ${delivery(push)}`],
    ['Callback', delivery(batch.callback)],
  ];
  return table(rows.filter(([, value]) => value));
}
