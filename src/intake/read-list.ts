import {
  type BatchLabels,
  type BatchReceivers,
  invalidInput,
  type JobList,
  type JobOptions,
  type JobSpec,
  KiB,
  type ListedJob,
  mergeOptions,
  parseAddress,
  type Refusal,
} from '../job/index.js';
import { listBytes, peek } from './bytes.js';
import { type ListSource, openFormUpload } from './form-upload.js';
import { readEnvelope, readJsonJobs } from './json.js';
import { detectLayout } from './layout.js';
import { readPlainList } from './plain-list.js';
import { readSitemap } from './sitemap.js';
import { readTable } from './table.js';
import { listText } from './text.js';

/** The format is decided on exactly this much, so that it cannot depend on how the bytes arrived. */
const HEAD_LENGTH = 64 * KiB;
const ENVELOPE = /^\{\s*"(?:jobs|defaults|callbackUrl|resultsUrl|name|priority)"/;
const IPV6_HOST = /^\[[\da-f]*:[\da-f:.]*\]/i;
/** A URL that starts in the middle of something, and not as the value in a query. */
const JOINED_LINES = /[^\s=,;|"'<]https?:\/\//i;
const DECLARED_DELIMITERS: Readonly<Record<string, string>> = {
  'text/csv': ',',
  'text/tab-separated-values': '\t',
};

export interface ListOptions extends BatchLabels, BatchReceivers {
  column?: string;
  /** Beneath any that the list brings itself. */
  defaults?: JobOptions;
}

/** Reads a list in any format, as a stream. The content decides the format; the type only settles doubts. */
export async function readList(upload: ListSource, options: ListOptions = {}): Promise<JobList> {
  const isForm = /^multipart\/form-data/i.test(upload.contentType ?? '');
  const { bytes, contentType = '' } = isForm ? await openFormUpload(upload) : upload;
  const charset = /;\s*charset="?([^\s;"]+)/i.exec(contentType)?.[1];
  const { head, isWhole, all } = await peek(listText(listBytes(bytes), charset), HEAD_LENGTH + 1);
  const start = head.join('').slice(0, HEAD_LENGTH);
  const sample = isWhole ? start : start.slice(0, start.lastIndexOf('\n') + 1);
  const mediaType = contentType.replace(/;.*/, '').trim().toLowerCase();
  const first = firstContent(start);

  const own = ENVELOPE.test(first) ? await readEnvelope(all) : undefined;
  const isJson = /^[[{]/.test(first) && !IPV6_HOST.test(first);
  const jobs =
    own?.jobs ?? (isJson ? readJsonJobs(all, first.startsWith('[') ? 'array' : 'values') : readText());
  const receiver = (url: string | undefined): string | undefined => url && (parseAddress(url) as string);
  return {
    defaults: mergeOptions(options.defaults ?? {}, own?.defaults ?? {}),
    callbackUrl: receiver(own?.callbackUrl ?? options.callbackUrl),
    resultsUrl: receiver(own?.resultsUrl ?? options.resultsUrl),
    name: own?.name ?? options.name,
    priority: own?.priority ?? options.priority,
    jobs: requireUrls(jobs, isJson),
  };

  function readText(): AsyncIterable<ListedJob[]> {
    if (/^<!doctype html/i.test(first))
      throw invalidInput('This is an HTML page. Send a list of URLs, or a sitemap.');
    if (/^<(?!https?:)/i.test(first)) return readSitemap(all);
    if (/^"/.test(first) && mediaType.includes('json')) return readPlainList(all, 1);
    if (
      mediaType === 'application/x-www-form-urlencoded' &&
      !start.includes('\n') &&
      JOINED_LINES.test(start)
    ) {
      throw invalidInput(
        'These look like several URLs run together, as curl -d leaves them. Use --data-binary, or end a single URL with a line break.',
      );
    }
    const layout = detectLayout(sample, options.column, DECLARED_DELIMITERS[mediaType]);
    return layout.kind === 'table' ? readTable(all, layout) : readPlainList(all, layout.firstLine);
  }
}

function firstContent(text: string): string {
  for (let at = 0; at < text.length; ) {
    const end = text.indexOf('\n', at) + 1 || text.length;
    const line = text.slice(at, end).trim();
    if (line !== '' && !line.startsWith('#')) return text.slice(at).trimStart();
    at = end;
  }
  return '';
}

/** One bad row does not sink a list, but text without a single URL is not a list at all. */
async function* requireUrls(
  groups: AsyncIterable<ListedJob[]>,
  isExplicit: boolean,
): AsyncIterable<ListedJob[]> {
  let first: ListedJob | undefined;
  let hasUrl = false;
  for await (const group of groups) {
    first ??= group[0];
    hasUrl ||= group.some(({ spec }) => isExplicit || isMeantAsUrl(spec));
    yield group;
  }
  if (!hasUrl) throw noUrls(first);
}

function isMeantAsUrl(spec: JobSpec): boolean {
  if (typeof spec === 'string' || typeof spec.target === 'string' || Array.isArray(spec.target)) return true;
  return /^[a-z][a-z\d+.-]*:\/\//i.test(spec.target.text);
}

function noUrls(first: ListedJob | undefined): Refusal {
  const way = 'Send one URL a line, or JSON, NDJSON, CSV or a sitemap.';
  if (!first) return invalidInput(`The body holds no jobs. ${way}`);
  return invalidInput(`This is not a URL, and nor is any line after it. ${way}`, first.line);
}
