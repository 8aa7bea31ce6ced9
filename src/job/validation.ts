// Building blocks for schemas whose errors name the key, the value and what is allowed. Each
// schema's own message completes the sentence "<key> must be …".
import { z } from 'zod';
import { invalidInput } from './errors.js';

const SECRET_KEYS = new Set([
  'headers',
  'apiKeys',
  'secret',
  'passphrase',
  'key',
  'proxy',
  'databaseUrl',
  'callbackUrl',
  'template',
  'resultsUrl',
]);
const SHOWN_LENGTH = 80;

export function wholeNumber(min: number, max: number): z.ZodInt {
  const error = `a whole number from ${min} to ${max}`;
  return z.int({ error }).min(min, { error }).max(max, { error });
}

export function amount(): z.ZodNumber {
  const error = 'a number, 0 or more';
  return z.number({ error }).min(0, { error });
}

export function oneOf<const Values extends readonly string[]>(
  values: Values,
): z.ZodEnum<z.util.ToEnum<Values[number]>> {
  return z.enum(values, { error: `one of ${values.map((value) => `"${value}"`).join(', ')}` });
}

export function text(): z.ZodString {
  return z.string({ error: 'a string' });
}

export function flag(): z.ZodBoolean {
  return z.boolean({ error: 'true or false' });
}

export function listOf<Item extends z.ZodType>(item: Item): z.ZodArray<Item> {
  return z.array(item, { error: 'a list' });
}

/** An object that refuses keys it does not know. */
export function closedObject<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  return z.strictObject(shape, {
    error: (issue) => (issue.code === 'unrecognized_keys' ? Object.keys(shape).join(', ') : 'an object'),
  });
}

/** Returns the valid value, or throws a refusal that explains the first fault. */
export function validate<Schema extends z.ZodType>(
  schema: Schema,
  input: unknown,
  subject: string,
  line?: number,
): z.output<Schema> {
  const parsed = schema.safeParse(input);
  if (parsed.success) return parsed.data;
  const { issues } = parsed.error;
  // A misspelt key also shows up as a missing one, and the misspelling is the better clue.
  const issue = issues.find(({ code }) => code === 'unrecognized_keys') ?? issues[0];
  throw invalidInput(issue ? explain(issue, input, subject) : `${subject} is not valid.`, line);
}

function explain(issue: z.core.$ZodIssue, input: unknown, subject: string): string {
  const key =
    issue.path.length === 1 || String(issue.path[0]).startsWith('--')
      ? String(issue.path[0])
      : z.core.toDotPath(issue.path);
  if (issue.code === 'unrecognized_keys') {
    const unknown = show(issue.keys[0]);
    return `${key || subject} has an unknown field ${unknown}. The fields are: ${issue.message}.`;
  }
  if (issue.code === 'invalid_union') {
    // The branch that got furthest is the one that was meant.
    const inner = issue.errors
      .flat()
      .find(({ code, path }) => path.length > 0 || code === 'unrecognized_keys' || code === 'custom');
    if (inner) return explain({ ...inner, path: [...issue.path, ...inner.path] }, input, subject);
  }
  if (issue.code === 'invalid_key') {
    const parent = z.core.toDotPath(issue.path.slice(0, -1));
    return `${parent} cannot have the key ${show(issue.path.at(-1))}: it must be ${issue.issues[0]?.message}.`;
  }
  const value = issue.path.reduce<unknown>((parent, step) => Reflect.get(Object(parent), step), input);
  const rule = `${key || subject} must be ${issue.message}`;
  if (value === undefined) return `${rule}, but it is missing.`;
  // Objects and lists may hold secrets further down.
  const hidden = issue.path.some((step) => SECRET_KEYS.has(String(step))) || Object(value) === value;
  return hidden ? `${rule}.` : `${rule}, not ${show(value)}.`;
}

function show(value: unknown): string {
  const json = typeof value === 'number' ? String(value) : JSON.stringify(value);
  return json.length > SHOWN_LENGTH ? `${json.slice(0, SHOWN_LENGTH)}…` : json;
}
