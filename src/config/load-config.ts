import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { parseDocument, YAMLError } from 'yaml';
import { checkRunnable, isLoopback, messageOf, readScalar, settingsOf, validate } from '../job/index.js';
import { RuleBook } from '../ratelimit/index.js';
import { readHostSettings } from './host-settings.js';
import { OVERRIDES, type Override, variableOf } from './overrides.js';
import { type Config, configSchema } from './schema.js';
import { type Variables, withoutUnset, withVariables } from './variables.js';

/** By the flag's name without its dashes. */
export type Flags = Readonly<Record<string, string | boolean | undefined>>;

type Tree = Record<string, unknown>;

/** `hosts` is filled as its files are read. `defaults` is not, since it is stored with every batch. */
const FILLED_SECTIONS = ['server', 'store', 'pools', 'egress', 'callbacks'];

/** Undefined for a word that means neither on nor off. */
export function readSwitch(written: string): boolean | undefined {
  if (/^(?:true|1|yes|on)$/i.test(written)) return true;
  return /^(?:false|0|no|off)$/i.test(written) ? false : undefined;
}

/** Flags beat variables, which beat the file. Throws an error that names where a bad setting came from. */
export function loadConfig(
  flags: Flags,
  variables: Variables,
  overrides: readonly Override[] = OVERRIDES,
): Config {
  const file = flags.config ?? (variables[variableOf('config')] || undefined);
  // A command needs no variable for a section that it does not use.
  const used = FILLED_SECTIONS.filter((name) => overrides.some(({ path }) => path.startsWith(`${name}.`)));
  let tree: unknown = file === undefined ? {} : readFile(String(file), used, variables);
  let config = parseConfig(tree, String(file));
  for (const override of overrides) {
    const variable = variableOf(override.name);
    const written = flags[override.name] ?? (variables[variable] || undefined);
    // Kubernetes sets FETCHYARD_PORT to this form in every pod beside a Service of that name.
    const isKubernetes = override.name === 'port' && !flags.port && /^tcp:\/\//.test(String(written));
    if (written === undefined || isKubernetes) continue;
    const source = flags[override.name] === undefined ? variable : `--${override.name}`;
    if (override.name === 'workers' && Array.isArray(config.pools.default?.workers)) {
      throw new Error(
        `${source} would drop the proxies and addresses that pools.default.workers lists. Edit the list.`,
      );
    }
    tree = withValue(tree, override.path.split('.'), readValue(override, String(written)));
    // These flags count by the second, whatever period the file gave its own rate.
    if (override.path.endsWith('.rate'))
      tree = withValue(tree, override.path.split('.').with(-1, 'periodMs'), undefined);
    config = parseConfig(tree, source);
  }
  return { ...config, hosts: readHostSettings(config.hosts, variables, dirname(String(file ?? '.'))) };
}

export function parseConfig(tree: unknown, source?: string): Config {
  try {
    const config = validate(configSchema, tree, 'The configuration');
    const rules = new RuleBook(config.limits);
    const offerings = {
      wallTime: Date.now,
      keepsFiles: true,
      poolNames: new Set(Object.keys(config.pools)),
      hasLimit: (name: string) => !!rules.forName(name),
    };
    checkRunnable({ target: '', settings: settingsOf(config.defaults) }, offerings);
    return config;
  } catch (error) {
    throw new Error(source ? `${source}: ${messageOf(error)}` : messageOf(error), { cause: error });
  }
}

/** A server that fetches what it is told is a way into its network, so opening it to all must be asked for. */
export function checkExposure({ listen, apiKeys, allowUnauthenticated }: Config['server']): void {
  if (apiKeys.length > 0 || allowUnauthenticated || isLoopback(listen)) return;
  throw new Error(
    `Listening on ${listen} without an API key would let anyone who can reach it fetch through this machine. ` +
      'Set FETCHYARD_API_KEY, or pass --allow-unauthenticated if that is what you want.',
  );
}

/** UTF-8, or the UTF-16 that Windows PowerShell and Notepad can leave. */
export function decodeTextFile(bytes: Buffer): string {
  return new TextDecoder(
    { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)] ?? 'utf-8',
  ).decode(bytes);
}

function readFile(path: string, used: readonly string[], variables: Variables): unknown {
  let text = '';
  try {
    text = decodeTextFile(readFileSync(path));
    // Without the pretty excerpt, which could show a secret.
    const document = parseDocument(text, { prettyErrors: false, merge: true });
    // An unknown tag would be dropped, and `!env KEY` become the text KEY.
    const error = document.errors[0] ?? document.warnings.find(({ code }) => code === 'TAG_RESOLVE_FAILED');
    if (error) throw error;
    const tree: Tree | null = document.toJS();
    for (const name of FILLED_SECTIONS)
      if (tree?.[name])
        tree[name] = withVariables(
          used.includes(name) ? tree[name] : withoutUnset(tree[name], variables),
          variables,
        );
    // Only now: beside an error they are its echoes.
    for (const warning of document.warnings) process.emitWarning(warning);
    return tree;
  } catch (error) {
    const line = error instanceof YAMLError ? `, line ${text.slice(0, error.pos[0]).split('\n').length}` : '';
    // To YAML, a bare * starts an alias.
    const hint = /^[^#\n]*[\s{[,]\*\./m.test(text) ? ' Put a host pattern in quotes: "*.example.org".' : '';
    throw new Error(
      `The configuration cannot be read from ${path}${line}: ${messageOf(error).replace(/\.$/, '')}.${hint}`,
      {
        cause: error,
      },
    );
  }
}

function readValue({ value, name }: Override, written: string): unknown {
  if (value === undefined) return readSwitch(written) ?? readScalar(written);
  if (value === 'LIST') return written.split(',').map((entry) => entry.trim());
  if (name === 'api-key') return [written];
  return value === 'N' ? readScalar(written) : written;
}

function withValue(tree: unknown, [key, ...rest]: string[], value: unknown): unknown {
  if (key === undefined) return value;
  const branch = (tree ?? {}) as Tree;
  return { ...branch, [key]: withValue(branch[key], rest, value) };
}
