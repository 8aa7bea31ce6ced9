import { type JobError, type RaceEntry, showAddress } from '../../job/index.js';
import type { Attempt } from './attempt.js';

export function raceEntry({ address, end, worker }: Attempt): RaceEntry {
  const url = showAddress(address);
  if (end) return { url, outcome: end.error?.code ?? 'won' };
  return { url, outcome: worker ? 'aborted' : 'skipped' };
}

export function raceFailure(candidates: readonly Attempt[]): JobError {
  const reasons = candidates.map(({ address, end }) => `${showAddress(address)}: ${end?.error?.message}`);
  return { code: 'race_failed', message: `Every candidate failed. ${reasons.join(' ')}` };
}
