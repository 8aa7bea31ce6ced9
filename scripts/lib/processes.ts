import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { until } from './waiting.js';

/** Scripts and tests run from the package's root. */
export const FETCHYARD = resolve('dist/cli/main.js');

const KEPT_OUTPUT = 4_000_000;

export class Child {
  readonly process: ChildProcess;
  /** Its exit code, or the signal that ended it. */
  readonly exited: Promise<number | string>;
  stdout = '';
  stderr = '';
  hasExited = false;

  constructor([command = '', ...args]: readonly string[], options: SpawnOptions = {}) {
    const child = spawn(command, args, { ...options, env: { ...process.env, ...options.env } });
    const killOnExit = (): void => void child.kill('SIGKILL');
    this.process = child;
    for (const name of ['stdout', 'stderr'] as const) {
      child[name]?.setEncoding('utf8').on('data', (text: string) => {
        if (this[name].length < KEPT_OUTPUT) this[name] += text;
      });
    }
    process.setMaxListeners(0).once('exit', killOnExit);
    this.exited = once(child, 'close')
      .then(
        ([code, signal]) => code ?? signal,
        (error: Error) => `${command} could not start: ${error.message}`,
      )
      .finally(() => {
        this.hasExited = true;
        process.off('exit', killOnExit);
      });
  }

  stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<number | string> {
    this.process.kill(signal);
    return this.exited;
  }

  /** Waits for a condition, and fails with the child's own words if it exits first. */
  until<Value>(what: string, check: () => Value | Promise<Value>): Promise<NonNullable<Value>> {
    return until(what, async () => {
      const value = await check();
      if (!value && this.hasExited)
        throw new Error(`Exited (${await this.exited}) before ${what}:\n${this.stderr}`);
      return value;
    });
  }
}

export type ServerProcess = Child & { url: string };

/** @param launcher What to run Node under, such as `taskset`. */
export async function startServer(
  flags: readonly string[],
  options: SpawnOptions = {},
  launcher: readonly string[] = [],
  main = FETCHYARD,
): Promise<ServerProcess> {
  const child = new Child([...launcher, process.execPath, main, 'serve', ...flags], options);
  const url = await child.until('it listens', () => /listening on (\S+)/.exec(child.stdout)?.[1]);
  return Object.assign(child, { url });
}

export function scratchFolder(): { path: string; remove(): void } {
  const path = mkdtempSync(join(tmpdir(), 'fetchyard-'));
  return { path, remove: () => rmSync(path, { recursive: true, force: true }) };
}
