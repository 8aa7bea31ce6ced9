import { z } from 'zod';
import { parseAddress } from './address.js';
import { messageOf } from './errors.js';
import { isPortablePath } from './file-name.js';
import { checkSelector } from './selector.js';
import {
  DAY_MS,
  exceedsBytes,
  MAX_CHAIN_DEPTH,
  MAX_DELAY_MS,
  MAX_META_BYTES,
  MAX_NAMED_LIMITS,
  MAX_RACE_CANDIDATES,
} from './sizes.js';
import { isLonePlaceholder, isRelative, isTemplate } from './template.js';
import type { ChildRule, JobInput, JobOptions } from './types.js';
import { closedObject, flag, listOf, oneOf, text, wholeNumber } from './validation.js';

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
export const LIMIT_NAME = /^[\w.:@/=+-]{1,128}$/;
const RFC_3339 = z.iso.datetime({ offset: true });
const HEADER_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;

/** These frame or route the message, so a job that set them could smuggle a second request. */
const TRANSPORT_HEADERS = new Set([
  'connection',
  'content-length',
  'expect',
  'host',
  'keep-alive',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

export const headersSchema = z.record(
  text()
    .regex(TOKEN, { error: 'a header name, without spaces or colons' })
    .refine((name) => !TRANSPORT_HEADERS.has(name.toLowerCase()), {
      error: 'left out, since Fetchyard sets that header itself',
    }),
  text().regex(HEADER_VALUE, { error: 'one line of Latin-1 text, without control characters' }),
  { error: 'an object of names and values' },
);

/** Text that `check` does not throw on. */
function checked(expected: string, check: (written: string) => void): z.ZodString {
  return text().superRefine((written, context) => {
    try {
      check(written);
    } catch (error) {
      context.addIssue({ code: 'custom', message: `${expected} (${messageOf(error)})` });
    }
  });
}

function checkJsonPath(path: string): void {
  if (!path.startsWith('$')) throw new SyntaxError('it starts with $');
  checkSelector(path);
}

const jsonPath = checked('a JSONPath such as $.items[*]', checkJsonPath);
const selector = checked('a CSS selector, perhaps with @attribute, or a JSONPath', checkSelector);

const pagingRule = closedObject({
  value: jsonPath,
  step: wholeNumber(1, 1e9),
  param: text().min(1, { error: "a query parameter's name" }),
  field: text().regex(/^\//, { error: 'a JSON Pointer such as /variables/after' }),
  while: jsonPath,
})
  .partial()
  .refine(
    ({ value, step, param, field }) =>
      (value === undefined) !== (step === undefined) && !(param && field) && (value ?? param ?? field),
    {
      error: 'an object with either "value" or "step", and either "param" or "field"',
    },
  );

/** The options that a query parameter or a flag can spell. */
export const queryOptions = {
  method: text()
    .regex(TOKEN, { error: 'an HTTP method, such as GET' })
    .refine((method) => method.toUpperCase() !== 'CONNECT', { error: 'a method other than CONNECT' })
    .describe('The HTTP method. Default GET.'),
  timeoutMs: wholeNumber(1, DAY_MS).describe('Time for one attempt, queueing excluded. Default 30000.'),
  deadlineMs: wholeNumber(1, 30 * DAY_MS).describe(
    'Time for the whole job, from its acceptance or the end of its delay.',
  ),
  retries: wholeNumber(0, 100).describe('Further attempts after a failure that may pass. Default 2.'),
  retryOn: listOf(wholeNumber(400, 599))
    .max(200)
    .describe('The statuses to retry, even for a POST, such as 429,503.'),
  backoffMs: wholeNumber(0, DAY_MS).describe(
    'The wait before the first retry, which then doubles. Default 200.',
  ),
  maxBackoffMs: wholeNumber(0, DAY_MS).describe('The longest wait before a retry. Default 10000.'),
  runAt: text()
    .refine((time) => RFC_3339.safeParse(time.toUpperCase()).success, {
      error: 'a time with its zone, such as 2030-01-31T09:00:00Z (in a query, write + as %2B)',
    })
    .describe('Do not start before this RFC 3339 time.'),
  delayMs: wholeNumber(0, MAX_DELAY_MS).describe('Do not start until this long after acceptance.'),
  idempotent: flag().describe('Whether a request may be sent twice. The default follows the method.'),
  hedgeAfterMs: z
    .union([wholeNumber(0, DAY_MS), z.literal('auto')], {
      error: 'a whole number of milliseconds, or "auto"',
    })
    .describe('When to send a duplicate or start the next candidate: milliseconds, or "auto".'),
  maxRedirects: wholeNumber(0, 100).describe('Redirects to follow; 0 returns the 3xx. Default 10.'),
  response: oneOf(['auto', 'base64', 'none', 'file']).describe(
    'How to keep the body: auto, base64, none or file.',
  ),
  sha256: text()
    .regex(/^[\da-fA-F]{64}$/, { error: '64 hexadecimal digits' })
    .describe('The digest that the body must have.'),
  saveAs: text()
    .refine(isPortablePath, {
      error: 'a relative path that stays inside its folder, with names that any system allows',
    })
    .describe("A file's relative path. The default comes from the URL."),
  maxBodyBytes: wholeNumber(0, Number.MAX_SAFE_INTEGER).describe(
    'Largest body, decompressed. Default 10 MiB, or none for a file.',
  ),
  robots: flag().describe('Obey robots.txt and its Crawl-delay. Default false.'),
  pool: text().describe('The worker pool. Default "default".'),
  next: z
    .union(
      [
        checked('"link" or a JSONPath such as $.next', (next) => next === 'link' || checkJsonPath(next)),
        pagingRule,
      ],
      {
        error:
          '"link", a JSONPath such as $.next, or an object such as {"value": "$.cursor", "param": "after"}',
      },
    )
    .describe(
      'Follow pages: "link", a JSONPath to the next URL, or JSON such as {"value":"$.cursor","param":"after"}.',
    ),
  expand: oneOf(['sitemap']).describe('With "sitemap", fetch every page that the response lists.'),
  headers: headersSchema.describe('Headers, as a JSON object.'),
  extract: z
    .record(
      text().regex(/^[^\p{Cc},]{1,100}$/u, { error: 'a name of up to 100 characters, without commas' }),
      z.union([selector, listOf(selector).length(1, { error: 'a list of one selector' })], {
        error: 'a selector, or a list of one',
      }),
      { error: 'an object of names and selectors' },
    )
    .describe('Take values from the body: name=selector, with CSS or a JSONPath.'),
  limits: z
    .record(
      text().regex(LIMIT_NAME, { error: 'a name of up to 128 letters, digits and _.:@/=+-' }),
      wholeNumber(1, 1e9),
      { error: 'an object of names and costs' },
    )
    .refine((limits) => Object.keys(limits).length <= MAX_NAMED_LIMITS, {
      error: `at most ${MAX_NAMED_LIMITS} names`,
    })
    .describe('The named limits that each request spends from: name=cost.'),
};

/** Lazy, because a rule has rules of its own. */
export const childRuleSchema: z.ZodType<ChildRule> = z.lazy(() => childRule);

export const childrenSchema = listOf(childRuleSchema).refine((rules) => depthOf(rules) <= MAX_CHAIN_DEPTH, {
  error: `nested at most ${MAX_CHAIN_DEPTH} deep`,
});

const options = {
  ...queryOptions,
  body: z.unknown().describe('A string is sent as it is; any other value is sent as JSON.'),
  meta: z
    .unknown()
    .refine((meta) => !exceedsBytes(JSON.stringify(meta) ?? '', MAX_META_BYTES), {
      error: 'at most 64 KiB of JSON',
    })
    .describe('Yours, returned in the result.'),
  children: childrenSchema,
};

function depthOf(rules: ChildRule[] = []): number {
  return rules.reduce((deepest, rule) => Math.max(deepest, 1 + depthOf(rule.children)), 0);
}

function candidatesOf(url: z.ZodString): z.ZodArray<z.ZodString> {
  const error = `a list of 1 to ${MAX_RACE_CANDIDATES} URLs`;
  return z.array(url, { error }).min(1, { error }).max(MAX_RACE_CANDIDATES, { error });
}

function hasOneTarget(job: JobInput): boolean {
  return (job.url === undefined) !== (job.urls === undefined);
}

const ONE_TARGET = { error: 'an object with either "url" or "urls"' };

const template = text().refine(isTemplate, { error: 'text with placeholders such as {value} or {owner.id}' });

const urlTemplate = template.refine(
  (written) => {
    if (!isTemplate(written) || isLonePlaceholder(written) || isRelative(written)) return true;
    // A placeholder may stand for a label of the host or for the port, so both are tried.
    return ['a', '1'].some(
      (sample) => typeof parseAddress(written.replace(/\{[^}]*\}/g, sample)) === 'string',
    );
  },
  { error: 'an http(s) URL, a path that starts with /, or one placeholder alone' },
);

const childRule: z.ZodType<ChildRule> = closedObject({
  each: jsonPath,
  ...z.object({ url: urlTemplate, urls: candidatesOf(urlTemplate), ref: template, ...options }).partial()
    .shape,
}).refine(hasOneTarget, ONE_TARGET);

export const jobOptionsSchema: z.ZodType<JobOptions> = closedObject(options).partial();

export const jobSchema: z.ZodType<JobInput> = closedObject({
  url: text().describe('What to fetch. Without a scheme, https:// is assumed.'),
  urls: candidatesOf(text()).describe('Instead of url: candidates that race.'),
  ref: text().describe('Your own string, echoed in the result.'),
  ...options,
})
  .partial()
  .refine(hasOneTarget, ONE_TARGET);

export const PRIORITIES = ['high', 'normal', 'low'] as const;

export const BATCH_STATES = ['running', 'paused', 'done', 'cancelled'] as const;

export const batchLabels = {
  name: text()
    .regex(/^[^\p{Cc}\p{Cs}]{0,200}$/u, { error: 'one line of up to 200 characters' })
    .meta({ pattern: undefined, maxLength: 200, description: 'A label of yours.' }),
  priority: oneOf(PRIORITIES).describe(
    'Its share where batches compete: high, normal or low. Default normal.',
  ),
};

const receiver = text().refine((url) => typeof parseAddress(url) === 'string', {
  error: 'an http or https URL',
});

/** What a batch takes in the query, beside `jobs`, or in a flag. */
export const batchOptions = {
  callbackUrl: receiver.describe('Where to POST the status when the batch ends.'),
  resultsUrl: receiver.describe('Where to POST the results as they come.'),
  column: text().describe("The name or number of a table's URL column, or the name of a record's URL field."),
  keepColumns: flag().describe("Keep a row's other cells, as meta and as the first columns of CSV results."),
  template: z
    .record(text(), z.unknown(), { error: 'a job in JSON, such as {"url": "https://a.test/{id}"}' })
    .describe('A job in JSON whose strings hold {column} placeholders.'),
  ...batchLabels,
};

export const charsetOption = text().describe("The list's encoding, such as windows-1250.");

export const envelopeSchema = closedObject({
  jobs: listOf(z.union([text(), jobSchema])),
  defaults: jobOptionsSchema,
  charset: charsetOption,
  ...batchOptions,
}).partial();
