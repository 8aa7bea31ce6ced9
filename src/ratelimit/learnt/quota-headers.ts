// What a response says of the quotas that it was counted against.
import { DAY_MS, type ResponseHeaders } from '../../job/index.js';
import { parseHttpDate } from './retry-after.js';

export interface QuotaReading {
  /** Tells one of a host's quotas from another. */
  name: string;
  remaining: number;
  /** Until it is full again. */
  resetMs: number;
  /** If not, a request may cost any amount, as with tokens. */
  countsRequests: boolean;
}

const MENTIONS_QUOTA = /rate-?limit/;
const REMAINING = /^(?:x-|anthropic-)?rate-?limit-(?:([a-z-]+)-)?remaining(?:-([a-z-]+))?$/;
const NUMBER = /^\d+(?:\.\d+)?$/;
const DURATION = /^(?:\d+(?:\.\d+)?(?:ms|s|m|h|d))+$/;
const UNITS_MS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: DAY_MS };
/** A number this large is a moment since 1970 and not a span: in seconds, or in milliseconds. */
const EPOCH = { seconds: 1e9, milliseconds: 1e12 };
const MAX_READINGS = 8;

/** @param serverNow The origin's own time, in milliseconds since 1970. */
export function readQuotas(headers: ResponseHeaders, serverNow: () => number): QuotaReading[] {
  const readings: QuotaReading[] = [];
  for (const name in headers) {
    if (name.length < 9 || !MENTIONS_QUOTA.test(name)) continue;
    if (name === 'ratelimit')
      readings.push(...readIetf(String(headers[name]), String(headers['ratelimit-policy'])));
    const match = REMAINING.exec(name);
    if (!match) continue;
    const resetName = name.replace('remaining', 'reset');
    const remaining = firstOf(headers[name]);
    const resetMs = resetMsOf(firstOf(headers[`${resetName}-after`] ?? headers[resetName]), serverNow);
    const countsRequests = !/token/.test(name);
    if (NUMBER.test(remaining) && resetMs !== undefined)
      readings.push({ name, remaining: Number(remaining), resetMs, countsRequests });
  }
  return readings.slice(0, MAX_READINGS);
}

/** `"default";r=50;t=30`, or an earlier draft's `limit=100, remaining=50, reset=30`. */
function readIetf(field: string, policies: string): QuotaReading[] {
  const numberIn = (text: string, key: string): number =>
    Number(new RegExp(`(?:^|[;,])\\s*(?:${key})=(\\d+(?:\\.\\d+)?)\\s*(?:[;,]|$)`).exec(text)?.[1]);
  const items = /(?:^|,)\s*remaining=/.test(field) ? [field] : field.split(',');
  return items.flatMap((item) => {
    const name = item === field && !item.includes(';') ? '' : (item.split(';')[0] as string).trim();
    const policy = policies.split(',').find((written) => written.split(';')[0]?.trim() === name) ?? '';
    const remaining = numberIn(item, 'r|remaining');
    const seconds = /;\s*t=|reset=/.test(item) ? numberIn(item, 't|reset') : numberIn(policy, 'w');
    const countsRequests = !/;\s*qu="?(?!"?request)/.test(policy);
    return remaining >= 0 && seconds >= 0 ? { name, remaining, resetMs: seconds * 1000, countsRequests } : [];
  });
}

function resetMsOf(written: string, serverNow: () => number): number | undefined {
  if (DURATION.test(written)) {
    const parts = [...written.matchAll(/([\d.]+)([a-z]+)/g)];
    return parts.reduce((sum, [, amount, unit = '']) => sum + Number(amount) * (UNITS_MS[unit] ?? 0), 0);
  }
  const number = NUMBER.test(written) ? Number(written) : undefined;
  if (number !== undefined && number < EPOCH.seconds) return number * 1000;
  const moment =
    number === undefined ? parseMoment(written) : number * (number < EPOCH.milliseconds ? 1000 : 1);
  return moment === undefined ? undefined : Math.max(0, moment - serverNow());
}

function parseMoment(text: string): number | undefined {
  return /^\d{4}-\d\d-\d\dT/i.test(text) ? Date.parse(text) || undefined : parseHttpDate(text);
}

/** A header that was sent twice is joined with a comma, which a date has too. */
function firstOf(value: string | string[] | undefined): string {
  return String(value ?? '').replace(/^(\d[^,]*),.*/, '$1');
}
