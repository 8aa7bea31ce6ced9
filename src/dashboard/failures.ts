import type { BatchStatus, JobResult } from '../job/index.js';
import type { Api } from './api.js';
import { fill, find, setShare, syncList } from './dom.js';
import { count } from './format.js';

const EXAMPLES_A_CAUSE = 3;
const READ_FAILURES = 2000;

export function showCauses(row: HTMLElement, { errors = {}, failed }: BatchStatus): void {
  const causes = Object.entries(errors).sort((a, b) => b[1] - a[1]);
  find('details', row).hidden = failed === 0;
  syncList(
    find('.causes', row),
    causes,
    ([code]) => code,
    'cause',
    (element, [code, jobs]) => {
      fill(element, { code, jobs: count(jobs) });
      setShare(find('.bar > *', element), jobs, failed);
    },
  );
}

/** Puts a few of the first failures under their causes. */
export async function showExamples(api: Api, row: HTMLElement, id: string): Promise<void> {
  const failures: JobResult[] = [];
  for await (const failure of api.lines<JobResult>(
    `v1/batches/${id}/results?only=failed&follow=false&fields=seq,url,error&limit=${READ_FAILURES}`,
  ))
    failures.push(failure);
  for (const cause of row.querySelectorAll<HTMLElement>('.causes > li')) {
    const examples = failures
      .filter(({ error }) => error?.code === cause.dataset.key)
      .slice(0, EXAMPLES_A_CAUSE);
    syncList(
      find('.examples', cause),
      examples,
      ({ seq }) => String(seq),
      'example',
      (element, { url, error }) => fill(element, { url, message: error?.message ?? '' }),
    );
  }
}
