import { compile as compileCss } from 'css-select';
import { compile as compileJsonPath } from 'json-p3';

/** `css`, `css@attribute`, or a JSONPath. */
export function partsOfSelector(
  selector: string,
): { path: string } | { css: string; attribute: string | undefined } {
  if (selector.startsWith('$')) return { path: selector };
  const at = selector.search(/@[\w:.-]+$/);
  return at < 0
    ? { css: selector, attribute: undefined }
    : { css: selector.slice(0, at), attribute: selector.slice(at + 1) };
}

/** Throws an error that says what is wrong with it. */
export function checkSelector(selector: string): void {
  const parts = partsOfSelector(selector);
  if ('path' in parts) compileJsonPath(parts.path);
  else if (parts.css.trim() === '') throw new SyntaxError('it names no element');
  else compileCss(parts.css);
}
