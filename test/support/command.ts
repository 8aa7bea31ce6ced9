import { onTestFinished } from 'vitest';
import { Child, FETCHYARD } from '../../scripts/lib/processes.js';

export const FAST = ['--allow-private', '--host-rate', '0'];

export function startCommand(args, input = '', options = {}) {
  const child = new Child([process.execPath, FETCHYARD, ...args], options);
  onTestFinished(() => child.stop('SIGKILL'));
  child.process.stdin.on('error', () => {}).end(input);
  return child;
}

export async function runCommand(...args) {
  const child = startCommand(...args);
  return { code: await child.exited, stdout: child.stdout, stderr: child.stderr };
}
