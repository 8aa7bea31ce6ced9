import { type JobList, type JobSpec, type ListedJob, Refusal } from '../../job/index.js';
import { type ResultKind, resultCount, type Store, type StoredBatch } from '../../store/index.js';

/** Small, since each job's spec can be a mebibyte. */
const PAGE_RESULTS = 100;

/** The jobs of a batch that ended in one of these ways, as a list for a new batch. */
export async function retryList(
  store: Store,
  batch: StoredBatch,
  kinds: readonly ResultKind[],
): Promise<JobList> {
  if (kinds.every((kind) => batch[kind] === 0)) {
    const hint = batch.cancelled > 0 ? ' To retry its cancelled jobs, add ?only=failed,cancelled.' : '';
    throw new Refusal(
      'conflict',
      `The batch has no ${kinds.join(' or ')} jobs to retry${batch.finishedAt === undefined ? ' so far' : ''}.${hint}`,
    );
  }
  const [opened] = await store.openBatches([batch.key]);
  const defaults = JSON.parse(opened?.defaults ?? '{}');

  async function* jobs(): AsyncIterable<ListedJob[]> {
    for (let after = -1; ; ) {
      const heads = await store.resultHeads(batch.key, 'input', after, PAGE_RESULTS);
      const last = heads.at(-1);
      if (!last) break;
      after = last.index;
      const wanted = heads.filter(({ kind, seq }) => kinds.includes(kind) && seq <= resultCount(batch));
      if (wanted.length > 0)
        yield (
          await store.resultSpecs(
            batch.key,
            wanted.map(({ seq }) => seq),
          )
        ).map(orphaned);
      await new Promise(setImmediate);
    }
    if (!(await store.getBatch(batch.key)))
      throw new Refusal('not_found', 'The batch was deleted during the retry.');
  }

  return {
    defaults,
    callbackUrl: batch.callback?.url,
    resultsUrl: batch.push?.url,
    columns: batch.columns,
    name: batch.name,
    priority: batch.priority,
    jobs: jobs(),
  };
}

/** A job starts afresh. A chained one keeps its options, but its parent is not in the new batch. */
function orphaned(spec: JobSpec): ListedJob {
  return {
    spec:
      typeof spec === 'string'
        ? spec
        : { ...spec, parent: spec.parent === undefined ? undefined : null, progress: undefined },
  };
}
