import { Refusal } from './errors.js';
import { checkRunnable, type Job, type JobSpec, jobOf, type Offerings, type Settings } from './job.js';
import { MAX_BATCH_JOBS } from './sizes.js';
import type { BatchLabels, BatchReceivers, JobOptions } from './types.js';

/** A short list is over before there is any call to give way. */
const UNINTERRUPTED_GROUPS = 3;

export interface ListedJob {
  spec: JobSpec;
  /** Where it was in the input, for messages. */
  line?: number;
}

/** A batch as it is being read. Iterating throws a Refusal if the rest turns out to be unreadable. */
export interface JobList extends BatchLabels, BatchReceivers {
  defaults: JobOptions;
  /** Those that are kept as `meta`. The list is complete once the jobs have been read. */
  columns?: readonly string[] | undefined;
  jobs: Iterable<ListedJob[]> | AsyncIterable<ListedJob[]>;
}

export interface JobVisitor {
  visit(index: number, spec: JobSpec, job: Job): void;
  /** Called after each group of jobs. The next is not read until it resolves. */
  settle(): Promise<void> | undefined;
}

/** Numbers a list's jobs and checks that each can run. */
export async function checkJobs(
  { jobs }: JobList,
  defaults: Settings,
  offerings: Offerings,
  visitor: JobVisitor,
): Promise<void> {
  checkRunnable({ target: '', settings: defaults }, offerings);
  let [count, groups] = [0, 0];
  for await (const group of jobs) {
    if (count + group.length > MAX_BATCH_JOBS) {
      throw new Refusal('too_large', 'A batch holds at most 10 million jobs. Split it into several.');
    }
    for (const { spec, line } of group) {
      const job = jobOf(spec, defaults);
      if (typeof spec !== 'string') checkRunnable(job, offerings, line);
      visitor.visit(count++, spec, job);
    }
    await visitor.settle();
    // A fast upload always has its next chunk ready, and would keep other callers waiting.
    if (++groups > UNINTERRUPTED_GROUPS) await new Promise(setImmediate);
  }
}

/** A list's file name settles doubts about its format, as its content type does. */
export function typeOfList(fileName = ''): string | undefined {
  const ending = /\.([ct])sv(?:\.gz)?$/i.exec(fileName)?.[1]?.toLowerCase();
  return ending && (ending === 'c' ? 'text/csv' : 'text/tab-separated-values');
}
