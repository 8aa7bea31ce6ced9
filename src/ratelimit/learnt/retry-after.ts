import type { ResponseHeaders } from '../../job/index.js';

const HTTP_DATE = /^[a-z]{3,9},? .*\d\d:\d\d:\d\d/i;

/** The pause that a response asks for, or undefined if it asks for none that can be read. */
export function retryAfterMs(headers: ResponseHeaders, wallNow: number): number | undefined {
  const milliseconds = String(headers['retry-after-ms']);
  if (/^\d+(?:\.\d+)?$/.test(milliseconds)) return Number(milliseconds);
  const value = headers['retry-after'];
  if (typeof value !== 'string') return undefined;
  // The second form is a header that was sent twice.
  const seconds = /^(\d+(?:\.\d+)?)(?:, \d+)*$/.exec(value)?.[1];
  if (seconds !== undefined) return Number(seconds) * 1000;
  const until = parseHttpDate(value);
  if (until === undefined) return undefined;
  // Measured on the origin's own clock where it shows one, since ours may differ.
  return Math.max(0, until - (parseHttpDate(String(headers.date)) ?? wallNow));
}

export function parseHttpDate(text: string): number | undefined {
  if (!HTTP_DATE.test(text)) return undefined;
  const time = Date.parse(/\d\d:\d\d:\d\d \d{4}$/.test(text) ? `${text} GMT` : text);
  return Number.isNaN(time) ? undefined : time;
}
