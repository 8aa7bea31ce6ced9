// A job with {column} placeholders. A value is encoded for the place that it goes to, so it stays a value.
import {
  bodyText,
  changesPath,
  encodeComponent,
  fieldOf,
  invalidInput,
  type JobOptions,
  lowerCased,
  readScalar,
  withoutMarks,
} from '../job/index.js';

/** The braces of JSON and GraphQL have a space or a quote beside them. Doubled ones stand for themselves. */
const PLACEHOLDER = /\{\{([^{}\s"]+)\}\}|\{([^{}\s"](?:[^{}"]*[^{}\s"])?)\}/g;
/** These have placeholders or a syntax of their own. */
const UNFILLED = new Set(['children', 'next', 'extract']);

type Fields = Record<string, unknown>;
type Encode = (text: string) => string;

export class RowTemplate {
  readonly placeholders = new Set<string>();
  readonly hasUrl: boolean;
  readonly #template: Fields;
  readonly #encodeBodyText: Encode;

  constructor(template: Fields, defaults: JobOptions) {
    const headers = lowerCased({ ...defaults.headers, ...Object(template.headers) });
    const type = String(headers['content-type'] ?? '');
    const isJson = /json/i.test(type) || looksLikeJson(String(template.body), type !== '');
    this.#template = template;
    this.hasUrl = template.url !== undefined || template.urls !== undefined;
    this.#encodeBodyText = /urlencoded/i.test(type)
      ? encodeComponent
      : isJson
        ? (text) => JSON.stringify(text).slice(1, -1)
        : /xml/i.test(type)
          ? escapeXml
          : String;
    this.#fill((name) => void this.placeholders.add(name));
  }

  /** With a fault if a value would change which resource the URL names. */
  fill(record: Fields, line: number): { job: Fields; fault: string | undefined } {
    return this.#fill((name) => {
      const value = valueIn(record, name);
      if (value !== undefined) return value;
      const way = `The columns are: ${namesOf(record)}. For the braces themselves, write {{${name}}}.`;
      throw invalidInput(`The template has {${name}}, but there is no such column. ${way}`, line);
    });
  }

  #fill(find: (name: string) => unknown): { job: Fields; fault: string | undefined } {
    let fault: string | undefined;
    const inText = (text: string, encode: (value: string, at: number) => string): string =>
      text.replace(PLACEHOLDER, (_, literal: string | undefined, name: string, at: number) =>
        literal ? `{${literal}}` : encode(textOf(find(name)), at),
      );
    const inUrl = (url: string): string =>
      inText(url, (value, at) => {
        if (loneName(url)) return value;
        if (changesPath(value, url.slice(0, at)))
          fault = `The value "${value}" would change the shape of the URL.`;
        return encodeComponent(value);
      });
    const inData = (text: string): unknown => {
      const name = loneName(text);
      return name ? find(name) : inText(text, String);
    };
    const inNumber = (field: string) => (text: string) => readScalar(inText(text, String), field);

    const entries = Object.entries(this.#template).map(([field, value]): [string, unknown] => {
      if (UNFILLED.has(field)) return [field, value];
      if (field === 'url' || field === 'urls') return [field, mapStrings(value, inUrl)];
      if (field === 'body' && typeof value === 'string')
        return [field, inText(value, loneName(value) ? String : this.#encodeBodyText)];
      if (field === 'body') return [field, mapStrings(value, inData)];
      if (field === 'meta') return [field, withoutMarks(mapStrings(value, inData))];
      if (field === 'limits')
        return [field, mapStrings(value, inNumber(field), (key) => inText(key, String))];
      const isText = ['ref', 'headers', 'saveAs', 'sha256', 'pool'].includes(field);
      return [field, mapStrings(value, isText ? (text) => inText(text, String) : inNumber(field))];
    });
    return { job: Object.fromEntries(entries), fault };
  }
}

/** By its name, in any letter case, or by a path such as owner.id. */
export function valueIn(record: Fields, name: string): unknown {
  if (Object.hasOwn(record, name)) return record[name];
  const key = Object.keys(record).find((each) => each.toLowerCase() === name.toLowerCase());
  return key === undefined ? name.split('.').reduce(fieldOf, record) : record[key];
}

export function namesOf(record: Fields): string {
  return Object.keys(record)
    .slice(0, 100)
    .map((name) => JSON.stringify(name.slice(0, 80)))
    .join(', ');
}

/** Some APIs take JSON as text/plain, but such text may also just begin with a bracket. */
function looksLikeJson(body: string, hasOtherType: boolean): boolean {
  if (/^[\s[]*[{[]\s*"/.test(body)) return true;
  if (!/^\s*\[/.test(body)) return false;
  try {
    return !hasOtherType || (body.includes('"') && Array.isArray(JSON.parse(body.replace(PLACEHOLDER, '0'))));
  } catch {
    return false;
  }
}

function loneName(text: string): string | undefined {
  const [first] = text.matchAll(PLACEHOLDER);
  return first?.[0] === text ? first[2] : undefined;
}

function mapStrings(value: unknown, map: (text: string) => unknown, mapKey: Encode = String): unknown {
  if (typeof value === 'string') return map(value);
  if (Array.isArray(value)) return value.map((item) => mapStrings(item, map));
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [mapKey(key), mapStrings(item, map)]));
}

function textOf(value: unknown): string {
  return value === undefined || value === null
    ? ''
    : typeof value === 'object'
      ? bodyText(value)
      : String(withoutMarks(value));
}

function escapeXml(text: string): string {
  return text.replace(/[<>&"']/g, (character) => `&#${character.charCodeAt(0)};`);
}
