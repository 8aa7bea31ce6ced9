import { type JobError, type RaceEntry, showAddress } from '../../job/index.js';
import type { Attempt } from './attempt.js';

export function raceEntry({ address, end, isActive, hasStarted }: Attempt): RaceEntry {
  const url = showAddress(address);
  if (end && !isActive) return { url, outcome: end.error?.code ?? 'won' };
  return { url, outcome: hasStarted ? 'aborted' : 'skipped' };
}

export function raceFailure(candidates: readonly Attempt[]): JobError {
  const reasons = candidates.map(({ address, end }) => `${showAddress(address)}: ${end?.error?.message}`);
  return { code: 'race_failed', message: `Every candidate failed. ${reasons.join(' ')}` };
}
