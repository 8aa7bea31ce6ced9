import {
  type Address,
  bodyText,
  ChainError,
  type DetailedSpec,
  encodeComponent,
  fieldOf,
  MAX_CHAIN_PAGES,
  type PagingRule,
  parseBody,
  resolveAddress,
  showAddress,
  unusable,
} from '../../job/index.js';
import type { Content } from '../reading/content.js';
import { nextLink } from './link-header.js';
import { digestOf, inherited, type Parent } from './parent.js';

const DIGEST_LENGTH = 8;

/** The page after this one, if there is one. */
export function nextPage(
  parent: Parent,
  next: string | PagingRule,
  content: Content,
): DetailedSpec | undefined {
  const { job, index, url, base } = parent;
  const rule = typeof next === 'string' ? { value: next } : next;
  // A count has no end of its own, so without a condition an empty list ends it.
  const condition = rule.while ?? (rule.step && content.isJson ? '$' : undefined);
  if (condition !== undefined && isNothing(content.values(condition, 1)[0])) return undefined;
  const selected = (path: string): unknown =>
    rule.field ? content.valueForBody(path) : content.values(path, 1)[0];
  const value = rule.value === 'link' ? nextLink(parent.link, base) : rule.value && selected(rule.value);
  if (rule.value && isNothing(value)) return undefined;

  let { target, body } = requestFor(parent, rule, value);
  const digest = (page: string, sent: unknown): string =>
    digestOf(page, DIGEST_LENGTH, rule.field && JSON.stringify(sent));
  const trail = (job.trail ?? '') + digest(url, job.settings.options.body);
  if (typeof target === 'string') {
    const isSeen = trail.match(new RegExp(`.{${DIGEST_LENGTH}}`, 'g'))?.includes(digest(target, body));
    if (isSeen || (target === base && !rule.field)) return undefined;
    if (trail.length / DIGEST_LENGTH >= MAX_CHAIN_PAGES) {
      const message = `One job follows at most ${MAX_CHAIN_PAGES} pages. Start another from this URL to go on.`;
      target = unusable(showAddress(target), message, 'chain');
    }
  }
  return {
    target,
    ref: job.ref,
    parent: index,
    trail,
    options: { ...inherited(parent, [target], body !== undefined), body },
  };
}

function isNothing(value: unknown): boolean {
  return (
    value === undefined ||
    value === null ||
    value === false ||
    value === '' ||
    (Array.isArray(value) && value.length === 0)
  );
}

function requestFor(
  { job, url, base }: Parent,
  rule: PagingRule,
  value: unknown,
): { target: Address; body: unknown } {
  const { body } = job.settings.options;
  const after = (current: unknown): unknown => {
    if (!rule.step) return value;
    const count = Number(current ?? 0) + rule.step;
    if (!Number.isSafeInteger(count))
      throw new ChainError(
        `step cannot count on from ${JSON.stringify(current)}, which is not a whole number.`,
      );
    return typeof current === 'string' ? String(count) : count;
  };
  if (rule.field) return { target: url, body: withField(body, rule.field, after) };
  if (rule.param && typeof value !== 'object') return { target: withParameter(url, rule.param, after), body };
  const problem = `${rule.value} selects a value that is not ${rule.param ? 'text or a number' : 'a URL string'}.`;
  return {
    target:
      typeof value === 'string' ? resolveAddress(value, base) : unusable(showAddress(url), problem, 'chain'),
    body,
  };
}

/** The other parameters stay as they were written, which URLSearchParams would not leave them. */
function withParameter(href: string, name: string, after: (current: unknown) => unknown): Address {
  const url = new URL(href);
  const pairs = url.search.slice(1).split('&').filter(Boolean);
  const at = pairs.findIndex((pair) => new URLSearchParams(pair).has(name));
  const key = pairs[at]?.split('=')[0] ?? encodeComponent(name);
  pairs[at < 0 ? pairs.length : at] = `${key}=${encodeComponent(String(after(url.searchParams.get(name))))}`;
  url.search = pairs.join('&');
  return resolveAddress(url.href);
}

function withField(body: unknown, pointer: string, after: (current: unknown) => unknown): unknown {
  const set = (parent: unknown, [step, ...rest]: string[]): unknown => {
    if (step === undefined) return after(parent);
    const value = set(fieldOf(parent, step), rest);
    return Array.isArray(parent) ? parent.with(Number(step), value) : { ...Object(parent), [step]: value };
  };
  const steps = pointer
    .split('/')
    .slice(1)
    .map((step) => step.replaceAll('~1', '/').replaceAll('~0', '~'));
  return typeof body === 'string' ? bodyText(set(parseBody(body), steps)) : set(body, steps);
}
