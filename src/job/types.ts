// The public shapes, as plain types: the client exports them without loading any schema.
import type { ErrorCode, JobError } from './errors.js';

export type ResponseMode = 'auto' | 'base64' | 'none' | 'file';

export interface JobOptions {
  /** Default `GET`. */
  method?: string;
  headers?: Record<string, string>;
  /** A string is sent as it is; any other JSON value is sent as JSON. */
  body?: unknown;
  /** One attempt, redirects included, time in a queue excluded. Default 30000. */
  timeoutMs?: number;
  /** The whole job, from acceptance. Default 60000 for a single fetch, none in a batch. */
  deadlineMs?: number;
  /** Further attempts after a failure that may pass. Default 2. */
  retries?: number;
  /** The statuses that are retried. Naming them lets a job that is not idempotent be sent again after them. */
  retryOn?: number[];
  /** The wait before the first retry, which doubles each time. Default 200. */
  backoffMs?: number;
  /** The longest wait before a retry. Default 10000, or `backoffMs` if that is more. */
  maxBackoffMs?: number;
  /** Batches only: the job does not start before this RFC 3339 time. */
  runAt?: string;
  /** Batches only: the job does not start until this long after its acceptance. */
  delayMs?: number;
  /** The named limits that each of its requests spends from, and how much. */
  limits?: Record<string, number>;
  /** Whether the request may be sent twice. The default follows the method. */
  idempotent?: boolean;
  /** Milliseconds until a duplicate, or the next candidate, starts. `auto` is the host's recent p95. */
  hedgeAfterMs?: number | 'auto';
  /** Default 10; 0 returns the 3xx itself. */
  maxRedirects?: number;
  /** Default `auto`. */
  response?: ResponseMode;
  /** The digest that the body must have, in hex. */
  sha256?: string;
  /** For a file: its relative path. The default comes from the URL. */
  saveAs?: string;
  /** After decompression. Default 10 MiB, at most 100 MiB. A file has no limit unless this is set. */
  maxBodyBytes?: number;
  /** Obey `robots.txt` and its `Crawl-delay`. */
  robots?: boolean;
  /** Default `default`. */
  pool?: string;
  /** Any JSON up to 64 KiB. It is returned in the result, and children inherit it. */
  meta?: unknown;
  /** By name, a CSS selector or a JSONPath. A list of one selector gives all its matches. */
  extract?: Record<string, string | string[]>;
  /** Batches only: the response is a sitemap, and each page in it becomes a job. */
  expand?: 'sitemap';
  /** Batches only: `link`, a JSONPath to the next page's URL, or a rule for a cursor or a count. */
  next?: string | PagingRule;
  /** Batches only: jobs to make from values in the response. */
  children?: ChildRule[];
}

export interface PagingRule {
  /** A JSONPath to the cursor. Without `param` or `field`, it is the next page's URL. */
  value?: string;
  /** In place of `value`: what to add each time. */
  step?: number;
  /** The query parameter to set. */
  param?: string;
  /** In place of `param`: a JSON Pointer into the request's body. */
  field?: string;
  /** A JSONPath. Paging ends when it gives nothing or false. */
  while?: string;
}

export interface ChildRule extends JobOptions {
  /** A JSONPath; each value it selects becomes a job. */
  each: string;
  /** `url`, `urls` and `ref` are templates over that value. */
  url?: string;
  urls?: string[];
  ref?: string;
}

export interface JobInput extends JobOptions {
  url?: string;
  /** Instead of `url`: 1 to 16 candidates that race. */
  urls?: string[];
  /** Echoed in the result. */
  ref?: string;
}

export type ResponseHeaders = Record<string, string | string[]>;

export interface RaceEntry {
  url: string;
  outcome: 'won' | 'aborted' | 'skipped' | ErrorCode;
}

export interface Redirect {
  url: string;
  status: number;
}

export interface JobResult {
  /** Batches only: the place in the result log, from 1. */
  seq?: number;
  /** Batches only: the place in the input, from 0. */
  index?: number;
  /** The `index` of the job that made this one. */
  parent?: number;
  ref?: string;
  meta?: unknown;
  url: string;
  /** Where redirects led. */
  finalUrl?: string;
  /** Each URL that redirected, in order. */
  redirects?: Redirect[];
  ok: boolean;
  status?: number;
  error?: JobError;
  /** What `extract` found, by name. */
  extracted?: Record<string, unknown>;
  headers?: ResponseHeaders;
  body?: string;
  bodyEncoding?: 'utf8' | 'base64';
  bytes?: number;
  /** For a file: its relative path, and its digest in hex. */
  file?: string;
  sha256?: string;
  attempts: number;
  worker?: string;
  queuedMs?: number;
  durationMs?: number;
  race?: RaceEntry[];
}

export type BatchState = 'running' | 'paused' | 'done' | 'cancelled';

export type Priority = 'high' | 'normal' | 'low';

/** What can be given with a batch, and changed while it runs. */
export interface BatchLabels {
  /** Up to 200 characters. */
  name?: string;
  /** Weights of 16, 4 and 1 wherever batches compete for a slot or a token. Default `normal`. */
  priority?: Priority;
}

/** Where a batch sends word of itself. */
export interface BatchReceivers {
  /** The status is POSTed there when the batch ends. */
  callbackUrl?: string;
  /** Results are POSTed there as they come, in groups. */
  resultsUrl?: string;
}

/** How a list's rows or records become jobs. */
export interface RowOptions {
  /** The name or number of the column, or the name of the field, that holds the URL. */
  column?: string;
  /** Whether the other cells or fields become `meta`. */
  keepColumns?: boolean;
  /** A job whose strings hold `{column}` placeholders. */
  template?: Record<string, unknown>;
}

export interface CallbackStatus {
  url: string;
  state: 'pending' | 'delivered' | 'failed';
  attempts: number;
  lastError?: JobError;
}

export interface PushStatus extends CallbackStatus {
  /** The `seq` of the last result that the receiver has taken. `attempts` counts from then. */
  delivered: number;
  /** The size that groups are kept to, since the receiver answered 413 to a larger one. */
  groupBytes?: number;
}

export interface BatchStatus {
  id: string;
  state: BatchState;
  name?: string;
  priority: Priority;
  /** Those that were kept, with `keepColumns`. */
  columns?: string[];
  total: number;
  pending: number;
  succeeded: number;
  failed: number;
  cancelled: number;
  /** The failed jobs, counted by error code. */
  errors?: Partial<Record<ErrorCode, number>>;
  /** Those that had a response, counted by its status. */
  statuses?: Record<string, number>;
  /** How many files it has kept, if any. */
  files?: number;
  /** An estimate of the time left, from the recent rate. */
  etaMs?: number;
  /** When the first job that waits for a time is due. */
  nextRunAt?: string;
  /** The job that is due next, if it waits for a retry. Only given when one batch is asked for. */
  nextRetry?: { index: number; attempts: number; lastFailure?: string };
  createdAt: string;
  /** Present once every job has its result. */
  finishedAt?: string;
  callback?: CallbackStatus;
  /** The delivery of results to `resultsUrl`. */
  push?: PushStatus;
}
