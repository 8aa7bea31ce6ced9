import type { Command } from 'commander';
import { type Flags, type Override, readSwitch, variableOf } from '../config/index.js';
import { readScalar } from '../job/index.js';

/** Secrets get no flag, since any user of the machine can read a command line. */
export function addOverrides(command: Command, overrides: readonly Override[]): void {
  for (const { name, value, help } of overrides) {
    const flag = value ? `--${name} <${value}>` : `--${name}`;
    if (value === 'LIST') command.option(flag, help, addToList);
    else if (value !== 'SECRET') command.option(flag, help);
  }
}

/** For a flag that takes a list with commas, and may be repeated. */
export function addToList(more: string, earlier: string | undefined): string {
  return earlier === undefined ? more : `${earlier},${more}`;
}

export function flagsOf(command: Command): Flags {
  return Object.fromEntries(
    command.options.map((option) => [option.name(), command.getOptionValue(option.attributeName())]),
  );
}

/** A command's flags, with the variables that stand behind them. */
export class FlagReader {
  readonly flags: Flags;

  constructor(command: Command) {
    this.flags = flagsOf(command);
  }

  /** Each time that it was given. */
  all(name: string): string[] {
    return [this.flags[name] ?? (process.env[variableOf(name)] || [])].flat().map(String);
  }

  get(name: string): string | undefined {
    return this.all(name).at(-1);
  }

  number(name: string): number | undefined {
    const written = this.get(name);
    const value = written === undefined ? written : readScalar(written, name);
    if (value === undefined || typeof value === 'number') return value;
    throw new Error(`--${name} must be a number, not "${written}".`);
  }

  isOn(name: string): boolean {
    const state = readSwitch(this.get(name) ?? 'off');
    if (state === undefined)
      throw new Error(`${variableOf(name)} must be true or false, not "${this.get(name)}".`);
    return state;
  }
}
