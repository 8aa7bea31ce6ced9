import { hasHttpScheme, type ListedJob, MAX_JOB_BYTES, specOfUrl } from '../job/index.js';
import { cellOf, isBlankOrComment } from './cell.js';
import type { Stage } from './chunks.js';
import { readOneJob } from './json.js';
import { jobTooLarge } from './json-scanner.js';

/** One URL a line, whatever it holds. A line may also be a JSON job, as in NDJSON that begins with a string. */
export function plainListParser(firstLine: number): Stage<string, ListedJob[]> {
  let rest = '';
  let line = 0;
  const jobsOf = (lines: string[]): ListedJob[] => {
    const jobs: ListedJob[] = [];
    for (const written of lines) {
      if (written.length > MAX_JOB_BYTES) throw jobTooLarge(line + 1);
      const entry = written.trim();
      if (++line < firstLine || entry === '') continue;
      if (hasHttpScheme(entry)) jobs.push({ spec: specOfUrl(cellOf(entry)), line });
      else if (!isBlankOrComment(entry) && !/^[,;"\s\p{Cf}]*$/u.test(entry)) {
        jobs.push({
          spec:
            entry.startsWith('{') && !entry.includes('\thttp')
              ? readOneJob(entry, line)
              : specOfUrl(cellOf(entry)),
          line,
        });
      }
    }
    return jobs;
  };
  return {
    write(chunk) {
      const lines = (rest + chunk).split('\n');
      rest = lines.pop() as string;
      const jobs = jobsOf(lines);
      if (rest.length > MAX_JOB_BYTES) throw jobTooLarge(line + 1);
      return jobs;
    },
    end: () => jobsOf([rest]),
  };
}
