import { seededRandom } from '../../scripts/lib/random.js';

export const CONCURRENCY = 64;

export interface Workload {
  /** Each URL is this, then its number. `{host}` stands for that number modulo `hosts`. */
  prefix: string;
  hosts: number;
  count: number;
  body: string;
}

export interface Fetched {
  url: string;
  status: number;
  body: string;
}

export function urlsOf({ prefix, hosts, count }: Workload): string[] {
  return Array.from({ length: count }, (_, n) => prefix.replace('{host}', String(n % hosts)) + n);
}

/** Throws unless there is one result for each URL, and each has the whole body. */
export function checkResults(workload: Workload, results: Iterable<Fetched>): void {
  const expected = new Set(urlsOf(workload));
  for (const { url, status, body } of results) {
    if (status !== 200 || body !== workload.body || !expected.delete(url))
      throw new Error(`A wrong result for ${url}.`);
  }
  if (expected.size > 0) throw new Error(`${expected.size} results are missing.`);
}

/** HTML-like text with quotes and line breaks, which compresses about as real pages do. */
export function pageOf(bytes: number): string {
  const random = seededRandom(1);
  const words = Array.from({ length: 1500 }, () =>
    random()
      .toString(36)
      .slice(2, 4 + Math.floor(random() * 7)),
  );
  const word = (): string => words[Math.floor(random() ** 3 * words.length)] as string;
  let page = '<!doctype html><meta charset="utf-8">\n';
  while (page.length < bytes) {
    page += `<li class="item ${word()}"><a href="/${word()}/${word()}">${Array.from({ length: 8 }, word).join(' ')}</a></li>\n`;
  }
  return page.slice(0, bytes);
}
