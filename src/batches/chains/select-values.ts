import { runInNewContext } from 'node:vm';
import { compile, type JSONValue } from 'json-p3';
import { ChainError } from '../../job/index.js';

const MAX_SEARCH_MS = 2000;
/** Filters can hold regular expressions, and descents multiply. Any other path takes time in step with the body. */
const MAY_RUN_LONG = /\?|\.\./;

/** The first `limit` values that a JSONPath selects. */
export function selectValues(path: string, document: JSONValue, limit: number): unknown[] {
  function search(): unknown[] {
    const values: unknown[] = [];
    for (const { value } of compile(path).lazyQuery(document)) if (values.push(value) === limit) break;
    return values;
  }
  if (!MAY_RUN_LONG.test(path)) return search();
  try {
    // Only for its timeout, which is the one thing that can interrupt a regular expression.
    return runInNewContext('search()', { search }, { timeout: MAX_SEARCH_MS });
  } catch (error) {
    // Not codeOf: the error is made in the other context, so it is no instance of our Error.
    if (Reflect.get(Object(error), 'code') !== 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw error;
    throw new ChainError(
      `${path} took over ${MAX_SEARCH_MS} ms on this body. Use a simpler path or pattern.`,
    );
  }
}
