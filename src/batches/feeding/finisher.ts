// What is done with an outcome before it can be a result: its body is read, and its file is kept.

import { fileNameOf, MAX_BATCH_JOBS, MiB, type Outcome } from '../../job/index.js';
import type { Downloads } from '../files/downloads.js';
import { type Findings, isWorthReading } from '../reading/question.js';
import type { Readers } from '../reading/readers.js';
import type { HeldBatch, HeldJob } from './held.js';

/** While this much of a batch waits here, no more of it is started. */
const MAX_FINISHING = { jobs: 256, bytes: 32 * MiB };

export class Finisher {
  readonly #downloads: Downloads;
  readonly #readers: Readers;

  constructor(downloads: Downloads, readers: Readers) {
    this.#downloads = downloads;
    this.#readers = readers;
  }

  /** Called when `holdsBack` may have changed for any batch. */
  set onPressure(listener: () => void) {
    this.#downloads.onPressure = listener;
  }

  holdsBack({ finishing, hasDownloads }: HeldBatch): boolean {
    return (
      finishing.jobs >= MAX_FINISHING.jobs ||
      finishing.bytes >= MAX_FINISHING.bytes ||
      (hasDownloads && this.#downloads.isBehind)
    );
  }

  destinationOf(heldJob: HeldJob): ReturnType<Downloads['destinationOf']> {
    heldJob.batch.hasDownloads = true;
    return this.#downloads.destinationOf(heldJob);
  }

  isNeeded({ destination, hasStarted, job }: HeldJob, outcome: Outcome): boolean {
    return (destination !== undefined && hasStarted) || isWorthReading(job, outcome);
  }

  /** Completes the outcome. Resolves to nothing if the job is to go back to the queue. */
  async finish(heldJob: HeldJob, outcome: Outcome): Promise<Findings | undefined> {
    const { job, index, batch } = heldJob;
    const findings = isWorthReading(job, outcome)
      ? await this.#readers.read({ job, index, outcome }, batch.key)
      : {};
    outcome.extracted = findings.extracted;
    outcome.error ??= findings.error;
    if (batch.total + (findings.children?.length ?? 0) > MAX_BATCH_JOBS)
      outcome.error = {
        code: 'chain',
        message: 'The batch has reached its limit of 10 million jobs. Split the harvest.',
      };
    if (heldJob.destination && !(await this.#keepFile(heldJob, outcome))) return undefined;
    return outcome.error ? {} : findings;
  }

  abandon(batch: HeldBatch): void {
    this.#readers.forget(batch.key);
  }

  stop(): Promise<void> {
    return this.#downloads.stop();
  }

  async #keepFile(heldJob: HeldJob, outcome: Outcome): Promise<boolean> {
    const { download, status, headers, bytes = 0 } = outcome.response ?? {};
    if (download && !(await this.#downloads.keep(heldJob, download))) return false;
    if (download)
      outcome.file = {
        name: fileNameOf(heldJob.job, headers?.['content-type'] as string | undefined),
        sha256: download.sha256,
        bytes,
      };
    else if (status === 304) outcome.file = heldJob.destination?.known;
    if (!download || outcome.attempts > 1) this.#downloads.discard(heldJob);
    return true;
  }
}
