// A response's body, parsed as far as it is asked about, and only once.

import { readFileSync } from 'node:fs';
import { selectAll, selectOne } from 'css-select';
import type { AnyNode, Element } from 'domhandler';
import { textContent } from 'domutils';
import { parseDocument } from 'htmlparser2';
import { compile, type JSONValue } from 'json-p3';
import { parse as parseHtml } from 'parse5';
import { adapter } from 'parse5-htmlparser2-tree-adapter';
import {
  ChainError,
  decodeBody,
  fieldOf,
  MAX_BODY_BYTES,
  messageOf,
  type OriginResponse,
  parseBody,
  parseExactJson,
} from '../../job/index.js';
import { asUtf8Text } from '../../workers/index.js';

/** JSON.parse cannot be interrupted, and running out of memory inside it would end the whole process. */
const MAX_JSON_VALUES = 10_000_000;

export class Content {
  readonly #response: OriginResponse;
  #bytes: Buffer | undefined;
  #json: { value: JSONValue } | { problem: string } | undefined;
  #tree: AnyNode | undefined;

  constructor(response: OriginResponse) {
    this.#response = response;
  }

  get bytes(): Buffer {
    const { body, download, bytes = 0 } = this.#response;
    if (download && bytes > MAX_BODY_BYTES) throw new ChainError('A file over 100 MiB cannot be searched.');
    this.#bytes ??= download ? readFileSync(download.path) : Buffer.from(body ? decodeBody(body) : []);
    return this.#bytes;
  }

  /** Whether `bytes` are UTF-8, whatever the document says of itself. */
  get isDecoded(): boolean {
    return this.#response.body?.encoding === 'utf8';
  }

  get isJson(): boolean {
    this.#json ??= this.#parseJson();
    return 'value' in this.#json;
  }

  /** The first `limit` values that a JSONPath selects. Throws if the body is not JSON. */
  values(path: string, limit: number): unknown[] {
    this.#json ??= this.#parseJson();
    if ('problem' in this.#json)
      throw new ChainError(
        `The body (${this.#type || 'no content type'}) is not JSON, so no path can be read from it: ${this.#json.problem}.`,
      );
    const values: unknown[] = [];
    for (const { value } of compile(path).lazyQuery(this.#json.value))
      if (values.push(value) === limit) break;
    return values;
  }

  /** The first value that a JSONPath selects, for a body, in which a large whole number stays a number. */
  valueForBody(path: string): unknown {
    const [value] = this.values(path, 1);
    const mayHaveOne = /\d{16}/.test(JSON.stringify(value ?? null));
    return (mayHaveOne && compile(path).match(parseBody(this.#jsonText) as JSONValue)?.value) || value;
  }

  /** The text, or an attribute, of each element that a CSS selector finds. */
  texts(css: string, attribute: string | undefined, isAll: boolean): string[] {
    const xmlMode = /xml/i.test(this.#type) && !/html/i.test(this.#type);
    const text = this.#tree ? '' : this.#text;
    this.#tree ??= xmlMode
      ? parseDocument(text, { xmlMode })
      : parseHtml(text, { treeAdapter: adapter, scriptingEnabled: false });
    const options = { xmlMode };
    const found =
      isAll || attribute
        ? selectAll<AnyNode, Element>(css, this.#tree, options)
        : [selectOne<AnyNode, Element>(css, this.#tree, options) ?? []].flat();
    if (attribute)
      return found.flatMap(
        ({ attribs }) => fieldOf(attribs, xmlMode ? attribute : attribute.toLowerCase()) ?? [],
      ) as string[];
    return found.map((element) => textContent(element).replace(/\s+/g, ' ').trim());
  }

  get #type(): string {
    return String(this.#response.headers['content-type'] ?? '');
  }

  /** Empty for an image or the like. */
  get #text(): string {
    return (
      (this.isDecoded
        ? this.bytes
        : asUtf8Text(this.bytes, this.#type.slice(0, 256) || undefined)
      )?.toString() ?? ''
    );
  }

  get #jsonText(): string {
    return (this.#text || this.bytes.toString()).replace(/^\ufeff/, '');
  }

  #parseJson(): { value: JSONValue } | { problem: string } {
    // An API's way to say that a list is empty.
    if (this.#response.status === 204) return { value: null };
    const { bytes } = this;
    if (
      bytes.length > MAX_JSON_VALUES &&
      bytes.reduce((count, byte) => count + Number(byte === 0x2c || byte === 0x5b || byte === 0x7b), 0) >
        MAX_JSON_VALUES
    )
      throw new ChainError('The body has over 10 million values. Ask for smaller pages.');
    try {
      return { value: parseExactJson(this.#jsonText) as JSONValue };
    } catch (error) {
      if (this.#response.bytes === undefined && /^\s*[[{]/.test(this.#jsonText))
        throw new ChainError(
          'Only the first 10 MiB were read, and JSON must be read whole. Raise maxBodyBytes.',
        );
      return { problem: messageOf(error) };
    }
  }
}
