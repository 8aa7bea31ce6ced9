// What passes to and from a thread that reads bodies. The parsers themselves are only loaded there.
import type { Child, Job, JobError, Outcome } from '../../job/index.js';

/** Plain data, so that it can cross threads. */
export interface Question {
  job: Job;
  /** None outside a batch. */
  index: number | undefined;
  outcome: Outcome;
}

export interface Findings {
  extracted?: Record<string, unknown> | undefined;
  children?: Child[];
  sources?: string[] | undefined;
  error?: JobError;
}

export function isWorthReading(
  { settings: { chains, options } }: Job,
  { response, error }: Outcome,
): boolean {
  return (
    (chains && !error) ||
    (options.extract !== undefined && !options.expand && (response?.body ?? response?.download) !== undefined)
  );
}

export function failureOfReading({ job, outcome }: Question, message: string): Findings {
  return { error: { code: job.settings.chains && !outcome.error ? 'chain' : 'extract', message } };
}
