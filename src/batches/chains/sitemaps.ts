import { Readable } from 'node:stream';
import { listBytes, listText, peek, plainListParser, sitemapParser, through } from '../../intake/index.js';
import {
  type Address,
  ChainError,
  type DetailedSpec,
  detailed,
  hasHttpScheme,
  KiB,
} from '../../job/index.js';
import type { Content } from '../reading/content.js';
import { digestOf, inherited, type Parent } from './parent.js';

const DIGEST_LENGTH = 16;

export function onceDigestOf(url: string): string {
  return digestOf(url, DIGEST_LENGTH);
}

/** The pages of a sitemap, or the sitemaps of an index. These keep `expand`. */
export async function* entriesOf(parent: Parent, content: Content): AsyncIterable<DetailedSpec> {
  const text = listText(
    await listBytes(Readable.from([content.bytes])),
    content.isDecoded ? 'utf-8' : undefined,
  );
  const { head, all } = await peek(text, KiB);
  const start = head.join('').trimStart();
  let isIndex = false;
  // The protocol also allows plain text, with a URL on each line.
  const isPlain = hasHttpScheme(start);
  if (!isPlain && !start.startsWith('<'))
    throw new ChainError('The response is not a sitemap. Leave out expand for a page.');
  const parser = isPlain
    ? plainListParser(1)
    : sitemapParser((root) => {
        isIndex = root;
      });
  for await (const group of through(all, parser)) {
    for (const { spec } of group) {
      // Only the URL is taken. A stranger's list must not choose a job's options.
      const target = [detailed(spec).target].flat()[0] as Address;
      const { expand, ...options } = inherited(parent, [target]);
      yield { target, parent: parent.index, options: isIndex ? { ...options, expand } : options };
    }
  }
}
