// The templates of chained jobs: text with `{value}` and `{a.b}` placeholders, and nothing else.

const PLACEHOLDER = /\{([^{}\s.]+(?:\.[^{}\s.]+)*)\}/g;

export class ChainError extends Error {
  override readonly name = 'ChainError';
}

export function isTemplate(text: string): boolean {
  return !/[{}]/.test(text.replace(PLACEHOLDER, ''));
}

export function isLonePlaceholder(template: string): boolean {
  return template.match(PLACEHOLDER)?.[0] === template;
}

/** Whether a URL template is read against the page that it was selected from. */
export function isRelative(template: string): boolean {
  return /^(?:\.{0,2}\/|\?)/.test(template);
}

/** Fills each placeholder from `value`, through `encode`. Throws a ChainError that names the cause. */
export function fillTemplate(
  template: string,
  value: unknown,
  encode: (text: string, at: number) => string,
): string {
  return template.replace(PLACEHOLDER, (_, path: string, at: number) => encode(textAt(value, path), at));
}

function textAt(value: unknown, path: string): string {
  const isRecord = typeof value === 'object' && value !== null;
  const found = path === 'value' && !isRecord ? value : path.split('.').reduce(fieldOf, value);
  if (found === undefined || found === null) {
    throw new ChainError(`The selected value has no "${path}" to put in {${path}}.`);
  }
  if (typeof found === 'object') {
    throw new ChainError(`{${path}} is an object or a list. Name one of its fields instead.`);
  }
  return String(found);
}

export function fieldOf(parent: unknown, name: string): unknown {
  const present = typeof parent === 'object' && parent !== null && Object.hasOwn(parent, name);
  return present ? Reflect.get(parent, name) : undefined;
}

/** No encoding stops a URL parser from taking these as steps along a path. In a query they are only text. */
export function changesPath(value: string, urlBefore: string): boolean {
  return /^\.{0,2}$/.test(value) && !urlBefore.includes('?');
}

/** Half of a surrogate pair becomes U+FFFD, where encodeURIComponent would throw. */
export function encodeComponent(text: string): string {
  return encodeURIComponent(Buffer.from(text).toString());
}
