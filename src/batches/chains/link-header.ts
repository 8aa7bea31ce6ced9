import { resolveAddress } from '../../job/index.js';

const LINK = /<([^<>]*)>((?:[^,"<\\]|"(?:[^"\\]|\\.)*")*)/g;
const PARAMETER = /;\s*([\w*-]+)\s*(?:=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s;]*)))?/g;

/** The target of the first link in a `Link` header (RFC 8288) whose relation is `next`, from the resource at `base`. */
export function nextLink(header: string, base: string): string | undefined {
  for (const [, target, written = ''] of header.matchAll(LINK)) {
    const parameters = [...written.matchAll(PARAMETER)];
    const [rel, anchor] = ['rel', 'anchor'].map((wanted) => {
      const found = parameters.find(([, name]) => name?.toLowerCase() === wanted);
      return found?.[2] ?? found?.[3];
    });
    const isAboutThis = !anchor || resolveAddress(anchor, base) === base;
    if (isAboutThis && rel?.toLowerCase().split(/\s+/).includes('next')) return target;
  }
  return undefined;
}
