// Values as a query, a flag or a variable spells them.

import { z } from 'zod';
import { invalidInput } from './errors.js';
import { parseJobJson } from './exact-json.js';
import { validate } from './validation.js';

const UNITS: readonly [RegExp, Readonly<Record<string, number>>][] = [
  [/(?:Ms|-ms)$/, { ms: 1, s: 1000, m: 60_000, min: 60_000, h: 3_600_000, d: 86_400_000 }],
  [
    /(?:Bytes|-bytes)$/,
    { b: 1, kb: 1e3, mb: 1e6, gb: 1e9, tb: 1e12, kib: 2 ** 10, mib: 2 ** 20, gib: 2 ** 30, tib: 2 ** 40 },
  ],
];

/** Fields that are lists, though their type is text. */
export const COMMA_LISTS = z.registry<undefined>();

/** The number or boolean that it spells, if it spells one. A field for a time or a size takes a unit. */
export function readScalar(written: string, field = ''): string | number | boolean {
  if (written === 'true' || written === 'false') return written === 'true';
  const [, digits, unit] = /^(-?(?:\d+\.?\d*|\.\d+)(?:e\d+)?) ?([a-z]*)$/i.exec(written) ?? [];
  if (digits === undefined || !unit) return digits === undefined ? written : Number(digits);
  const factor = UNITS.find(([name]) => name.test(field))?.[1][unit.toLowerCase()];
  return typeof factor === 'number' ? Math.round(Number(digits) * factor) : written;
}

/** Reads named strings by a schema: each as the type that its field wants. An object can be JSON, or repeated `name=value`. */
export function validateStrings<Schema extends z.ZodObject>(
  schema: Schema,
  entries: Iterable<[string, string]>,
  subject: string,
): z.output<Schema> {
  const values = new Map<string, unknown>();
  for (const [name, written] of entries) {
    const field = Object.hasOwn(schema.shape, name) ? required(schema.shape[name] as z.ZodType) : undefined;
    values.set(name, joined(field, values.get(name), readValue(field, name, written)));
  }
  return validate(schema, Object.fromEntries(values), subject);
}

function required(field: z.ZodType): z.ZodType {
  return field instanceof z.ZodOptional || field instanceof z.ZodDefault
    ? required(field.unwrap() as z.ZodType)
    : field;
}

/** A name that is repeated adds to its list or its object, and replaces any other value. */
function joined(field: z.ZodType | undefined, earlier: unknown, value: unknown): unknown {
  if (field && COMMA_LISTS.has(field) && earlier !== undefined) return `${earlier},${value}`;
  if (Array.isArray(earlier) && Array.isArray(value)) return [...earlier, ...value];
  return field instanceof z.ZodRecord && typeof value === 'object' ? { ...Object(earlier), ...value } : value;
}

function readValue(field: z.ZodType | undefined, name: string, written: string): unknown {
  if (field?.safeParse(written).success) return written;
  if (field instanceof z.ZodArray)
    return written
      .split(',')
      .filter(Boolean)
      .map((item) => readValue(field.element as z.ZodType, name, item.trim()));
  if (written.trimStart().startsWith('{')) return readObject(name, written);
  const equals = written.indexOf('=');
  if (field instanceof z.ZodRecord && equals > 0)
    return {
      [written.slice(0, equals)]: readValue(field.valueType as z.ZodType, name, written.slice(equals + 1)),
    };
  // A name without a value is a switch that is on.
  return readScalar(written || 'true', name);
}

function readObject(name: string, written: string): unknown {
  try {
    return parseJobJson(written);
  } catch {
    // The parser's message would quote the text, which may hold a secret.
    throw invalidInput(`${name} is not valid JSON. Check its quotes and brackets.`);
  }
}
