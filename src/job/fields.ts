// A result's fields, as `fields=` and CSV columns name them.

import { fieldOf } from './template.js';
import type { JobResult } from './types.js';
import { listOf, text } from './validation.js';

/** Excel breaks the row at a cell longer than 32,767 characters. */
export const MAX_CELL_LENGTH = 32_000;

const DERIVED: Readonly<Record<string, (result: JobResult) => unknown>> = {
  errorCode: ({ error }) => error?.code,
  errorMessage: ({ error }) => error?.message,
  contentType: ({ headers }) => headers?.['content-type'],
  bodyTruncated: ({ body }) => (body === undefined ? undefined : body.length > MAX_CELL_LENGTH),
};

const FIELDS = [
  ...([
    'seq',
    'index',
    'parent',
    'ref',
    'meta',
    'url',
    'finalUrl',
    'redirects',
    'ok',
    'status',
    'error',
    'extracted',
    'headers',
    'body',
    'bodyEncoding',
    'bytes',
    'file',
    'sha256',
    'attempts',
    'worker',
    'queuedMs',
    'durationMs',
    'race',
  ] satisfies (keyof JobResult)[]),
  ...Object.keys(DERIVED),
];

export const fieldsSchema = listOf(
  text().refine((field) => FIELDS.includes(field.split('.')[0] as string), {
    error: `one of ${FIELDS.join(', ')}, or a part of one, such as headers.location`,
  }),
)
  .min(1, { error: 'a list of fields, separated by commas' })
  .describe('The fields or columns to show, such as url,status,headers.location,extracted.title.');

export function valueAt(result: JobResult, field: string): unknown {
  return Object.hasOwn(DERIVED, field)
    ? DERIVED[field]?.(result)
    : stepsTo(result, field).reduce(fieldOf, result);
}

/** The result with only these fields, each in its place. */
export function withFields(result: JobResult, fields: readonly string[]): object {
  const chosen: Record<string, unknown> = Object.create(null);
  for (const field of fields) {
    const [value, steps] = [valueAt(result, field), stepsTo(result, field)];
    if (value === undefined) continue;
    const last = steps.pop() as string;
    let parent = chosen;
    for (const step of steps) {
      parent[step] ??= Object.create(null);
      parent = parent[step] as typeof chosen;
    }
    parent[last] = value;
  }
  return chosen;
}

/** A name of the user's may have dots of its own. */
function stepsTo(result: JobResult, field: string): string[] {
  const [first = '', ...rest] = (field.startsWith('headers.') ? field.toLowerCase() : field).split('.');
  const isOneName = rest.length > 1 && fieldOf(fieldOf(result, first), rest.join('.')) !== undefined;
  return isOneName ? [first, rest.join('.')] : [first, ...rest];
}
