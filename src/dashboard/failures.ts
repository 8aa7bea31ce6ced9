import type { BatchStatus, JobResult } from '../job/index.js';
import type { Api } from './api.js';
import { fill, find, setShare, syncList } from './dom.js';
import { count } from './format.js';

const EXAMPLES_A_CAUSE = 3;
const MAX_READ_LENGTH = 2_000_000;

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
  const response = await api.call(`v1/batches/${id}/results?only=failed&follow=false`);
  let text = '';
  for await (const chunk of response.body?.pipeThrough(new TextDecoderStream()) ?? []) {
    text += chunk;
    if (text.length > MAX_READ_LENGTH) break;
  }
  const failures: JobResult[] = text
    .split('\n')
    .slice(0, -1)
    .filter(Boolean)
    .map((line) => JSON.parse(line));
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
