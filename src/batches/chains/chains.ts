// The jobs that a response adds to its batch. A fault in the response as a whole is the parent's
// `chain` error. A fault in one value becomes a job that fails, so its siblings still run.
import { createHash } from 'node:crypto';
import type { JSONValue } from 'json-p3';
import {
  type Address,
  ChainError,
  type ChildRule,
  type DetailedSpec,
  fillTemplate,
  harmlessHeaders,
  isLonePlaceholder,
  isRelative,
  type Job,
  type JobError,
  type JobOptions,
  MAX_BATCH_JOBS,
  MAX_CHAIN_PAGES,
  MAX_CHILDREN_PER_JOB,
  MiB,
  mergeOptions,
  messageOf,
  type OriginResponse,
  type Outcome,
  parseAddress,
  resolveAddress,
  showAddress,
  targetOf,
  unusable,
} from '../../job/index.js';
import { nextLink } from './link-header.js';
import { selectValues } from './select-values.js';

const DIGEST_LENGTH = 8;
/** Each child repeats its parent's URL and headers, so a short response can stand for gigabytes of jobs. */
const MAX_CHILDREN_MIB = 128;

interface Parent {
  job: Job;
  index: number;
  /** The URL that was asked for, which is the one that the job's headers were meant for. */
  url: string;
  /** The URL that answered. */
  base: string;
}

export type Expansion =
  | { children: DetailedSpec[]; bytes: number; error?: undefined }
  | { children?: undefined; bytes?: undefined; error: JobError };

/** @param batchTotal The jobs that the batch has so far. */
export function expand(job: Job, index: number, outcome: Outcome, batchTotal: number): Expansion {
  const { next, children: rules = [] } = job.settings.options;
  const response = outcome.response as OriginResponse;
  const winner = outcome.race?.findIndex((entry) => entry.outcome === 'won') ?? 0;
  const url = [job.target].flat()[winner] as string;
  const parent = { job, index, url, base: outcome.finalUrl ?? url };
  try {
    const document = rules.length > 0 || next !== 'link' ? parseBody(response) : null;
    const children = next === undefined ? [] : nextPage(parent, nextReference(next, response, document));
    let bytes = children.length > 0 ? JSON.stringify(children).length : 0;
    for (const rule of rules) {
      for (const value of selectValues(rule.each, document, MAX_CHILDREN_PER_JOB + 1)) {
        const child = childOf(parent, rule, value);
        bytes += JSON.stringify(child).length;
        if (bytes > MAX_CHILDREN_MIB * MiB) {
          throw new ChainError(
            `The jobs that one response adds may take at most ${MAX_CHILDREN_MIB} MiB. Ask for smaller pages.`,
          );
        }
        if (children.push(child) > MAX_CHILDREN_PER_JOB) {
          throw new ChainError(
            `One response may add at most ${MAX_CHILDREN_PER_JOB} jobs. Ask for smaller pages.`,
          );
        }
      }
    }
    if (batchTotal + children.length > MAX_BATCH_JOBS) {
      throw new ChainError('The batch has reached its limit of 10 million jobs. Split the harvest.');
    }
    return { children, bytes };
  } catch (error) {
    const message = error instanceof ChainError ? error.message : `The JSONPath failed: ${messageOf(error)}.`;
    return { error: { code: 'chain', message } };
  }
}

function parseBody({ body, status, headers }: OriginResponse): JSONValue {
  // An API's way to say that a list is empty.
  if (status === 204) return null;
  const literal = Buffer.from(body?.json ?? []).toString();
  const text =
    body?.encoding === 'base64' ? Buffer.from(literal, 'base64').toString() : JSON.parse(`"${literal}"`);
  try {
    return JSON.parse(text.replace(/^\ufeff/, ''));
  } catch (error) {
    const type = headers['content-type'] ?? 'no content type';
    throw new ChainError(
      `The body (${type}) is not JSON, so no path can be read from it: ${messageOf(error)}.`,
    );
  }
}

function nextReference(next: string, { headers }: OriginResponse, document: JSONValue): unknown {
  if (next === 'link') return nextLink(String(headers.link ?? ''));
  return selectValues(next, document, 1)[0];
}

function nextPage(parent: Parent, reference: unknown): DetailedSpec[] {
  if (reference === undefined || reference === null || reference === false || reference === '') return [];
  const { job, index, url, base } = parent;
  const { runAt, delayMs, sha256, saveAs, ...options } = job.settings.options;
  const trail = (job.trail ?? '') + digestOf(url);
  let target =
    typeof reference === 'string'
      ? resolveAddress(reference, base)
      : unusable(showAddress(url), `${options.next} selects a value that is not a URL string.`, 'chain');
  if (typeof target === 'string') {
    const digest = digestOf(target);
    if (target === base || trail.match(new RegExp(`.{${DIGEST_LENGTH}}`, 'g'))?.includes(digest)) return [];
    if (trail.length / DIGEST_LENGTH >= MAX_CHAIN_PAGES) {
      const message = `One job follows at most ${MAX_CHAIN_PAGES} pages. Start another from this URL to go on.`;
      target = unusable(showAddress(target), message, 'chain');
    }
  }
  return [{ target, ref: job.ref, parent: index, trail, options: inherited(parent, options, [target]) }];
}

function digestOf(url: string): string {
  const { origin, path } = targetOf(url);
  return createHash('sha256')
    .update(origin + path)
    .digest('base64')
    .slice(0, DIGEST_LENGTH);
}

function childOf(
  parent: Parent,
  { each, url = '', urls, ref, ...own }: ChildRule,
  value: unknown,
): DetailedSpec {
  // What the parent sent, and where it goes next, are its own affair.
  const { method, body, idempotent, next, children, runAt, delayMs, sha256, saveAs, ...shared } =
    parent.job.settings.options;
  try {
    const targets = (urls ?? [url]).map((template) => fillUrl(template, value, parent.base));
    return {
      target: urls ? targets : (targets[0] as Address),
      ref: ref && fillTemplate(ref, value, String),
      parent: parent.index,
      options: mergeOptions(inherited(parent, shared, targets), own),
    };
  } catch (error) {
    if (!(error instanceof ChainError)) throw error;
    const target = unusable(urls?.[0] ?? url, `${error.message} It was selected by ${each}.`, 'chain');
    return { target, parent: parent.index };
  }
}

function fillUrl(template: string, value: unknown, base: string): Address {
  if (isLonePlaceholder(template)) return resolveAddress(fillTemplate(template, value, String), base);
  const filled = fillTemplate(template, value, encodeSegment);
  return isRelative(template) ? resolveAddress(filled, base) : parseAddress(filled);
}

function encodeSegment(text: string): string {
  // No encoding stops a URL parser from taking these as steps along the path.
  if (text === '.' || text === '..' || text === '') {
    throw new ChainError(`The value "${text}" would change the shape of the URL.`);
  }
  return encodeURIComponent(Buffer.from(text).toString());
}

function inherited({ url }: Parent, options: JobOptions, targets: Address[]): JobOptions {
  const { origin } = targetOf(url);
  const staysHome = targets.every(
    (target) => typeof target === 'string' && targetOf(target).origin === origin,
  );
  return staysHome || !options.headers ? options : { ...options, headers: harmlessHeaders(options.headers) };
}
