import type { Command } from 'commander';
import type { Flags, Override } from '../config/index.js';

/** Secrets get no flag, since any user of the machine can read a command line. */
export function addOverrides(command: Command, overrides: readonly Override[]): void {
  for (const { name, value, help } of overrides) {
    if (value !== 'SECRET') command.option(value ? `--${name} <${value}>` : `--${name}`, help);
  }
}

export function flagsOf(command: Command): Flags {
  return Object.fromEntries(
    command.options.map((option) => [option.name(), command.getOptionValue(option.attributeName())]),
  );
}
