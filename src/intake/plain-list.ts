import { hasHttpScheme, type ListedJob, MAX_JOB_BYTES, specOfUrl } from '../job/index.js';
import { readOneJob } from './json.js';
import { jobTooLarge } from './json-scanner.js';

const JSON_STRING = /^"(?:[^"\\\t]|\\["\\/bfnrt]|\\u[\da-fA-F]{4})*"$/;

export function isBlankOrComment(line: string): boolean {
  return line === '' || line.startsWith('#');
}

/** One URL a line, whatever it holds. A line may also be a JSON job, as in NDJSON that begins with a string. */
export async function* readPlainList(
  text: AsyncIterable<string>,
  firstLine: number,
): AsyncIterable<ListedJob[]> {
  let rest = '';
  let line = 0;
  const jobsOf = (lines: string[]): ListedJob[] => {
    const jobs: ListedJob[] = [];
    for (const written of lines) {
      if (written.length > MAX_JOB_BYTES) throw jobTooLarge(line + 1);
      const entry = written.trim();
      if (++line < firstLine || isBlankOrComment(entry)) continue;
      if (hasHttpScheme(entry)) jobs.push({ spec: specOfUrl(withoutComment(entry)), line });
      else if (!/^[,;"\s]*$/.test(entry)) {
        jobs.push({ spec: entry.startsWith('{') ? readOneJob(entry, line) : specOfUrl(cellOf(entry)), line });
      }
    }
    return jobs;
  };
  for await (const chunk of text) {
    const lines = (rest + chunk).split('\n');
    rest = lines.pop() as string;
    yield jobsOf(lines);
    if (rest.length > MAX_JOB_BYTES) throw jobTooLarge(line + 1);
  }
  yield jobsOf([rest]);
}

/** The URL on a line, without the quotes or the comment around it. */
export function cellOf(entry: string): string {
  if (entry.length < 20_000 && JSON_STRING.test(entry) && !/\p{Cc}/u.test(entry)) return JSON.parse(entry);
  const quoted = /^(?:"(.*)"|'(.*)'|<(.*)>),?$/.exec(entry);
  return quoted ? (quoted[1]?.replaceAll('""', '"') ?? quoted[2] ?? quoted[3] ?? '') : withoutComment(entry);
}

function withoutComment(entry: string): string {
  const comment = entry.includes('#') ? entry.search(/\s#/) : -1;
  return comment < 0 ? entry : entry.slice(0, comment);
}
