import {
  type BatchLabels,
  type BatchReceivers,
  envelopeSchema,
  invalidInput,
  type JobList,
  type JobOptions,
  type JobSpec,
  KiB,
  type ListedJob,
  mergeOptions,
  parseAddress,
  type Refusal,
  type RowOptions,
} from '../job/index.js';
import { listBytes } from './bytes.js';
import { peek, type Stage, through } from './chunks.js';
import { CodePageGuess } from './code-page.js';
import { type ListSource, openFormUpload } from './form-upload.js';
import { jsonParser, readEnvelope, readWaitingJobs } from './json.js';
import { detectLayout, layoutFor } from './layout.js';
import { plainListParser } from './plain-list.js';
import { RecordReader } from './records.js';
import { sitemapParser } from './sitemap.js';
import { tableParser } from './table.js';
import { listText } from './text.js';

/** The format is decided on exactly this much, so that it cannot depend on how the bytes arrived. */
const HEAD_LENGTH = 64 * KiB;
const ENVELOPE = /^\{\s*"(?:jobs|defaults|callbackUrl)"/;
/** A record may well begin with one of these too. */
const OPTION_FIRST = new RegExp(
  `^\\{\\s*"(?:${Object.keys(envelopeSchema.shape).join('|')})"[\\s\\S]*"jobs"\\s*:\\s*\\[`,
);
const OBJECT_LINES = /^\{.*\}\s*\n\s*\{/;
const JSON_START = /^(?:\{|\[\s*(?:["'[\]{]|$))/;
/** A row of a table, whatever its first cell begins with. */
const TABBED_URL = /^(?!<\?xml|<urlset|<sitemapindex)[^\n]*\thttps?:/;
/** A URL that starts in the middle of something, and not as the value in a query. */
const JOINED_LINES = /[^\s=,;|"'<]https?:\/\//i;
const DECLARED_DELIMITERS: Readonly<Record<string, string>> = {
  'text/csv': ',',
  'text/tab-separated-values': '\t',
};

export interface ListOptions extends BatchLabels, BatchReceivers, RowOptions {
  /** Beneath any that the list brings itself. */
  defaults?: JobOptions;
  charset?: string;
}

interface ListStart {
  /** Whole lines. */
  sample: string;
  /** From the first line that is not blank or a comment. */
  first: string;
  mediaType: string;
}

/** Reads a list in any format, as a stream. The content decides the format; the type only settles doubts. */
export async function readList(upload: ListSource, given: ListOptions = {}): Promise<JobList> {
  const isForm = /^multipart\/form-data/i.test(upload.contentType ?? '');
  const { bytes, contentType = '' } = isForm ? await openFormUpload(upload) : upload;
  const charset = given.charset ?? /;\s*charset="?([^\s;"]+)/i.exec(contentType)?.[1];
  const guess = new CodePageGuess();
  const text = listText(await listBytes(bytes), charset, (guessed) => guess.note(guessed));
  const { head, all } = await peek(text, HEAD_LENGTH + 1);
  const start = head.join('').slice(0, HEAD_LENGTH);
  const sample = Array.isArray(all) ? start : start.slice(0, start.lastIndexOf('\n') + 1);
  const mediaType = contentType.replace(/;.*/, '').trim().toLowerCase();
  const first = firstContent(start);

  const isEnvelope = ENVELOPE.test(first) || (OPTION_FIRST.test(first) && !OBJECT_LINES.test(first));
  const envelope = isEnvelope ? await readEnvelope(all) : undefined;
  if (guess.isMade && envelope?.options.charset)
    throw invalidInput('The text has been read by the time that its charset is. Give charset in the query.');
  const options = envelope ? { ...given, ...envelope.options } : given;
  const defaults = mergeOptions(given.defaults ?? {}, envelope?.options.defaults ?? {});
  // The list is itself the sitemap, and what it holds are pages.
  if (defaults.expand && /^<[\s\S]*?<?(?:\w+:)?urlset[\s>]/.test(first.slice(0, 4 * KiB)))
    delete defaults.expand;
  const records = new RecordReader(options, defaults);
  const isJson = JSON_START.test(first) && !TABBED_URL.test(first);
  const jobs = envelope
    ? readWaitingJobs(envelope.waiting, records)
    : through(
        all,
        isJson
          ? jsonParser(first.startsWith('[') ? 'array' : 'values', records)
          : textParser({ sample, first, mediaType }, options.column, records),
      );
  return {
    defaults,
    callbackUrl: options.callbackUrl && (parseAddress(options.callbackUrl) as string),
    resultsUrl: options.resultsUrl && (parseAddress(options.resultsUrl) as string),
    name: options.name,
    priority: options.priority,
    columns: options.keepColumns ? records.columns : undefined,
    jobs: through(jobs, listCheck(isJson || !records.needsUrl, guess)),
  };
}

function textParser(
  { sample, first, mediaType }: ListStart,
  column: string | undefined,
  records: RecordReader,
): Stage<string, ListedJob[]> {
  if (/^<!doctype html/i.test(first))
    throw invalidInput('This is an HTML page. Send a list of URLs, or a sitemap.');
  const isXml = /^<(?!https?:)/i.test(first) && !TABBED_URL.test(first);
  const isStrings = /^"/.test(first) && mediaType.includes('json');
  if (
    mediaType === 'application/x-www-form-urlencoded' &&
    !isXml &&
    !sample.includes('\n') &&
    JOINED_LINES.test(first)
  ) {
    throw invalidInput(
      'These look like several URLs run together, as curl -d leaves them. Use --data-binary, or end a single URL with a line break.',
    );
  }
  const { template } = records;
  const layout =
    isXml || isStrings
      ? undefined
      : template?.hasUrl
        ? layoutFor(sample, template.placeholders)
        : detectLayout(sample, column, DECLARED_DELIMITERS[mediaType]);
  if (layout?.kind !== 'table') {
    const urls = isXml ? sitemapParser() : plainListParser(layout?.firstLine ?? 1);
    return template ? withTemplate(urls, records) : urls;
  }
  records.expectColumns(layout.names.filter((_, at) => at !== layout.urlColumn));
  return tableParser(layout, records);
}

/** A list of URLs alone is a table whose one column is `url`. */
function withTemplate(urls: Stage<string, ListedJob[]>, records: RecordReader): Stage<string, ListedJob[]> {
  const fill = ({ spec, line = 0 }: ListedJob): ListedJob => ({
    spec: typeof spec === 'string' ? records.specOfJson({ url: spec }, line) : spec,
    line,
  });
  return { write: (chunk) => urls.write(chunk).map(fill), end: () => urls.end().map(fill) };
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
function listCheck(isExplicit: boolean, guess: CodePageGuess): Stage<ListedJob[], ListedJob[]> {
  let first: ListedJob | undefined;
  let hasUrl = false;
  return {
    write(group) {
      if (guess.isMade) for (const job of group) guess.check(job);
      first ??= group[0];
      hasUrl ||= group.some(({ spec }) => isExplicit || isMeantAsUrl(spec));
      return group;
    },
    end() {
      if (!hasUrl) throw noUrls(first);
      return [];
    },
  };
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
