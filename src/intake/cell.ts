// One line of a list, or one cell of a table, as people write them.
import { hasHttpScheme, startsWithHost, trimInvisible } from '../job/index.js';

const JSON_STRING = /^"(?:[^"\\\t]|\\["\\/bfnrt]|\\u[\da-fA-F]{4})*"$/;
/** In a scheme-less cell, endings that make a file name likelier than a host. */
const FILE_NAME = /^[^/]*\.(?:jpe?g|png|gif|svg|webp|pdf|txt|csv|html?|json|xml|docx?|xlsx?)$/i;
const BULLET = /^(?:> ?)*(?:(?:[-*+•]|\d{1,9}[.)])\s+(?:\[[ xX]\]\s+)?)?/;
const MARKDOWN_LINK = /^!?\[[^\]]*\]\(<?(\S+?)>?(?:\s+"[^"]*")?\)$|^`([^`]+)`$|^<([^<>]+)>$/;
/** A code fence, a horizontal rule, or the rule beneath a table's header. */
const MARKDOWN_RULE = /^(?:(?:```|~~~)[`~\w ]*|(?=.*[-=*_]{3}|\|.*-)[-=*_|:+ ]+)$/;

export function isUrlLike(cell: string): boolean {
  const text = withoutMarkup(cell);
  return hasHttpScheme(text) || (startsWithHost(text) && !FILE_NAME.test(text));
}

export function isSureUrl(cell: string): boolean {
  return hasHttpScheme(withoutMarkup(cell));
}

export function isRule(line: string): boolean {
  return line.length < 2000 && MARKDOWN_RULE.test(line);
}

export function isBlankOrComment(line: string): boolean {
  return line === '' || line.startsWith('#') || line.startsWith('// ') || isRule(line);
}

export function withoutMarkup(cell: string): string {
  if (hasHttpScheme(cell)) return cell;
  const text = trimInvisible(cell).replace(BULLET, '');
  const link = text.length < 20_000 ? MARKDOWN_LINK.exec(text) : null;
  return link?.[1] ?? link?.[2] ?? link?.[3] ?? text;
}

/** The URL on a line, without the quotes, the markup, the comment or the other cells around it. */
export function cellOf(entry: string): string {
  const urls = entry.includes('\t')
    ? entry
        .split('\t')
        .map((cell) => cell.trim())
        .filter(isUrlLike)
    : [];
  if (urls.length === 1) return cellOf(urls[0] as string);
  if (hasHttpScheme(entry)) return withoutComment(entry);
  if (entry.length < 20_000 && JSON_STRING.test(entry) && !/\p{Cc}/u.test(entry)) return JSON.parse(entry);
  const quoted = /^(?:"(.*)"|'(.*)'|<(.*)>),?$/.exec(entry);
  return quoted
    ? (quoted[1]?.replaceAll('""', '"') ?? quoted[2] ?? quoted[3] ?? '')
    : withoutComment(withoutMarkup(entry));
}

function withoutComment(entry: string): string {
  const comment = entry.includes('#') ? entry.search(/\s#/) : -1;
  return comment < 0 ? entry : entry.slice(0, comment);
}
