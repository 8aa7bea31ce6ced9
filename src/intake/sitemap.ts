import { SaxesParser } from 'saxes';
import { invalidInput, type ListedJob, MAX_JOB_BYTES, MAX_JSON_DEPTH, specOfUrl } from '../job/index.js';
import type { Stage } from './chunks.js';
import { jobTooLarge } from './json-scanner.js';
import { countLines } from './text.js';

const ROOTS = new Set(['urlset', 'sitemapindex']);

/** The `loc` of each entry. Those of images and videos lie deeper, and are left out. */
export function sitemapParser(onRoot?: (isIndex: boolean) => void): Stage<string, ListedJob[]> {
  const parser = new SaxesParser();
  const jobs: ListedJob[] = [];
  let depth = 0;
  let location: string | undefined;
  let sinceTag = 0;
  let blankLines = 0;
  let hasBegun = false;
  const line = (): number => parser.line + blankLines;
  const collect = (content: string): void => {
    if (location !== undefined) location += content;
    if ((location?.length ?? 0) > MAX_JOB_BYTES) throw jobTooLarge(line());
  };

  parser.on('error', ({ message }) => {
    const reason = message.replace(/^\d+:\d+: /, '');
    throw invalidInput(`The sitemap is not well-formed XML: ${reason} In a URL, write & as &amp;.`, line());
  });
  parser.on('opentag', ({ name }) => {
    const localName = name.slice(name.indexOf(':') + 1);
    if (depth === 0 && !ROOTS.has(localName)) {
      throw invalidInput(
        `This is XML or HTML (<${name}>), but not a sitemap, which starts with <urlset>.`,
        line(),
      );
    }
    if (depth === 0) onRoot?.(localName === 'sitemapindex');
    if (++depth > MAX_JSON_DEPTH)
      throw invalidInput(`XML may be nested at most ${MAX_JSON_DEPTH} deep.`, line());
    if (depth === 3 && localName === 'loc') location = '';
    sinceTag = 0;
  });
  parser.on('text', collect);
  parser.on('cdata', collect);
  parser.on('closetag', () => {
    if (depth-- !== 3 || location === undefined) return;
    jobs.push({ spec: specOfUrl(location), line: line() });
    location = undefined;
  });

  return {
    write(chunk) {
      // XML allows nothing before its declaration, but generators often leave a blank line there.
      const content: string = hasBegun ? chunk : chunk.trimStart();
      blankLines += countLines(chunk.slice(0, chunk.length - content.length));
      hasBegun ||= content !== '';
      if (sinceTag > MAX_JOB_BYTES) throw jobTooLarge(line());
      sinceTag += content.length;
      parser.write(content);
      return jobs.splice(0);
    },
    end() {
      parser.close();
      return [];
    },
  };
}
