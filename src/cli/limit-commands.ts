import type { Command } from 'commander';
import {
  defaultBurst,
  type HostSnapshot,
  type ListedRule,
  normaliseHostPattern,
  perSecond,
  type RuleKind,
  type RuleSettings,
} from '../job/index.js';
import { duration, table } from './format.js';
import { addRemoteCommand, type Remote } from './remote.js';

export function addLimitCommands(program: Command): void {
  addRemoteCommand(
    program,
    'hosts',
    'list the busiest hosts, and why they wait',
    async ({ client, settings, show }) => {
      const hosts = await client.hosts({ limit: settings.number('limit') });
      show({ hosts }, hosts.length > 0 ? hostTable(hosts) : 'No host has work.\n');
    },
  ).option('--limit <N>', 'how many to list (default 50)');

  addRemoteCommand(
    program,
    'limit [PATTERN]',
    'list the limits, or set one for a host while the server runs',
    changeLimit,
  )
    .option('--rate <N>', 'requests in each period; 0 is no limit')
    .option('--period-ms <TIME>', 'the period, such as 1m (default: as it was, or 1s)')
    .option('--burst <N>', 'requests at once after a lull')
    .option('--concurrency <N>', 'requests in flight; 0 is no limit')
    .option('--shared', 'one rate for all the hosts that match')
    .option('--named', 'PATTERN is the name of a named limit, not a host')
    .option('--remove', "remove the rule, so that the configuration's applies again")
    .addHelpText(
      'after',
      '\nExamples:\n  fetchyard limit api.example.com --rate 2\n  fetchyard limit tokens --named --rate 90000 --period-ms 1m',
    );
}

async function changeLimit({ client, settings, show }: Remote, pattern?: string): Promise<void> {
  const kind = settings.isOn('named') ? 'named' : 'hosts';
  const [rate, periodMs, burst, concurrency] = ['rate', 'period-ms', 'burst', 'concurrency'].map((name) =>
    settings.number(name),
  );
  const rule = { rate, periodMs, burst, concurrency, shared: settings.isOn('shared') || undefined };
  const hasRule = Object.values(rule).some((value) => value !== undefined);
  if (pattern === undefined) {
    if (hasRule || settings.isOn('remove'))
      throw new Error('Name the host, as in: fetchyard limit api.example.com --rate 2');
    const limits = await client.limits();
    show(limits, ruleTable({ global: [limits.global], host: limits.hosts, named: limits.named }));
  } else if (settings.isOn('remove')) {
    await client.removeLimit(kind, pattern);
    show({ pattern }, 'The rule is removed.\n');
  } else {
    if (!hasRule) throw new Error('Say what to set, with --rate or --concurrency, or give --remove.');
    const set = await client.setLimit(kind, pattern, withEarlier(await client.limits(), kind, pattern, rule));
    show(set, ruleTable({ [kind === 'named' ? kind : 'host']: [set] }));
  }
}

/** The server replaces a rule whole, and someone who names one setting means to keep the others. */
function withEarlier(
  limits: Record<RuleKind, ListedRule[]>,
  kind: RuleKind,
  pattern: string,
  rule: RuleSettings,
): RuleSettings {
  const earlier = limits[kind].find(
    (each) => each.pattern === (kind === 'hosts' ? normaliseHostPattern(pattern) : pattern),
  );
  if (!earlier && kind === 'hosts' && limits.named.some((each) => each.pattern === pattern))
    throw new Error(`${pattern} is a named limit. Add --named.`);
  if (!earlier && rule.periodMs !== undefined && rule.rate === undefined)
    throw new Error('Say how many requests each period allows, with --rate.');
  if (!earlier) return rule;
  const { rate, periodMs, burst, concurrency, shared, source } = earlier;
  const hasNewPace = rule.rate !== undefined || rule.periodMs !== undefined;
  // The default burst was not chosen, and follows the rate.
  const followsRate = burst === defaultBurst(perSecond(rate, periodMs));
  const pace = {
    rate: rule.rate ?? rate,
    periodMs: rule.periodMs ?? periodMs,
    burst: rule.burst ?? (hasNewPace && followsRate ? undefined : burst),
  };
  // What the configuration has needs no repeating, but a new rate would bring its own period and burst.
  if (source !== 'api') return hasNewPace ? { ...rule, ...pace } : rule;
  return {
    ...pace,
    concurrency: rule.concurrency ?? concurrency,
    shared: rule.shared ?? (shared || undefined),
  };
}

function ruleTable(byKind: Record<string, ListedRule[]>): string {
  const rows = Object.entries(byKind).flatMap(([kind, rules]) =>
    rules.map(({ pattern, rate, periodMs, burst, concurrency, shared, source }) => [
      kind,
      pattern,
      rate ? `${rate} in ${duration(periodMs / 1000)}${shared ? ', shared' : ''}` : 'any',
      rate ? burst : '',
      concurrency || 'any',
      source,
    ]),
  );
  return table([['KIND', 'PATTERN', 'RATE', 'BURST', 'AT A TIME', 'FROM'], ...rows]);
}

export function hostTable(hosts: HostSnapshot[]): string {
  const rows = hosts.map(
    ({ host, queued, running, limit, waitingFor, limitName, pausedUntil, quota, slowedTo, narrowedTo }) => {
      const learnt = [
        pausedUntil && `paused until ${pausedUntil}`,
        quota && `${quota.remaining} left until ${quota.resetsAt}`,
        slowedTo && `${slowedTo} a second`,
        narrowedTo && `${narrowedTo} at a time`,
      ];
      return [
        host,
        queued,
        running,
        limit.rate || 'any',
        limit.concurrency || 'any',
        limitName ?? waitingFor,
        learnt.filter(Boolean).join(', '),
      ];
    },
  );
  return table([['HOST', 'QUEUED', 'RUNNING', 'A SECOND', 'AT A TIME', 'WAITING FOR', 'LEARNT'], ...rows]);
}
