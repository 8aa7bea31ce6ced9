// The jobs that a response adds to its batch. A fault in the response as a whole is the parent's
// `chain` error. A fault in one value becomes a job that fails, so its siblings still run.
import {
  type Address,
  ChainError,
  type Child,
  type ChildRule,
  changesPath,
  type DetailedSpec,
  encodeComponent,
  fillTemplate,
  isLonePlaceholder,
  isPortablePath,
  isRelative,
  jobOf,
  MAX_BODY_BYTES,
  MAX_CHILDREN_PER_JOB,
  MiB,
  mergeOptions,
  parseAddress,
  placementOf,
  resolveAddress,
  settingsOf,
  unusable,
} from '../../job/index.js';
import type { Content } from '../reading/content.js';
import { nextPage } from './paging.js';
import { inherited, type Parent } from './parent.js';
import { entriesOf, onceDigestOf } from './sitemaps.js';

/** Each child repeats its parent's URL and headers, so a short response can stand for gigabytes of jobs. */
const MAX_CHILDREN_MIB = 128;
const NO_DEFAULTS = settingsOf({});

export async function childrenOf(
  parent: Parent,
  content: Content,
): Promise<{ children: Child[]; sources: string[] | undefined }> {
  const { expand } = parent.job.settings.options;
  const children: Child[] = [];
  let bytes = 0;
  for await (const spec of expand ? entriesOf(parent, content) : chainedTo(parent, content)) {
    const json = JSON.stringify(spec);
    const once =
      spec.options?.expand && typeof spec.target === 'string' ? onceDigestOf(spec.target) : undefined;
    bytes += json.length;
    if (bytes > MAX_CHILDREN_MIB * MiB)
      throw new ChainError(
        `The jobs that one response adds may take at most ${MAX_CHILDREN_MIB} MiB. Ask for smaller pages.`,
      );
    if (children.push({ ...placementOf(jobOf(spec, NO_DEFAULTS)), json, once }) > MAX_CHILDREN_PER_JOB)
      throw new ChainError(
        `One response may add at most ${MAX_CHILDREN_PER_JOB} jobs. Ask for smaller pages.`,
      );
  }
  // A chained sitemap's own URL was met when it was added.
  const urls = new Set(expand ? [parent.url, parent.base].map(onceDigestOf) : []);
  if (parent.job.parent !== undefined) urls.delete(onceDigestOf(parent.url));
  return { children, sources: expand || children.some(({ once }) => once) ? [...urls] : undefined };
}

function* chainedTo(parent: Parent, content: Content): Iterable<DetailedSpec> {
  const { next, children: rules = [] } = parent.job.settings.options;
  const page = next && nextPage(parent, next, content);
  if (page) yield page;
  for (const rule of rules)
    for (const value of content.values(rule.each, MAX_CHILDREN_PER_JOB + 1))
      yield childOf(parent, rule, value);
}

function childOf(
  parent: Parent,
  { each, url = '', urls, ref, saveAs, ...own }: ChildRule,
  value: unknown,
): DetailedSpec {
  try {
    const targets = (urls ?? [url]).map((template) => fillUrl(template, value, parent.base));
    // What the parent sent, and where it goes next, are its own affair.
    const { method, body, idempotent, next, children, ...shared } = inherited(parent, targets, false);
    const options = mergeOptions(
      shared,
      saveAs === undefined ? own : { ...own, saveAs: fillPath(saveAs, value) },
    );
    // Only a file may be as large as its parent was allowed to be.
    if (options.response !== 'file' && options.maxBodyBytes)
      options.maxBodyBytes = Math.min(options.maxBodyBytes, MAX_BODY_BYTES);
    return {
      target: urls ? targets : (targets[0] as Address),
      ref: ref && fillTemplate(ref, value, String),
      parent: parent.index,
      options,
    };
  } catch (error) {
    if (!(error instanceof ChainError)) throw error;
    const target = unusable(urls?.[0] ?? url, `${error.message} It was selected by ${each}.`, 'chain');
    const { meta = parent.job.settings.options.meta } = own;
    return { target, parent: parent.index, options: { meta } };
  }
}

function fillUrl(template: string, value: unknown, base: string): Address {
  const isWhole = isLonePlaceholder(template);
  const filled = fillTemplate(template, value, (text, at) => {
    if (isWhole && text.trim() === '') throw new ChainError(`${template} is empty.`);
    if (!isWhole && changesPath(text, template.slice(0, at)))
      throw new ChainError(`The value "${text}" would change the shape of the URL.`);
    return isWhole ? text : encodeComponent(text);
  });
  return isWhole || isRelative(template) ? resolveAddress(filled, base) : parseAddress(filled);
}

function fillPath(template: string, value: unknown): string {
  const path = fillTemplate(template, value, String);
  if (isPortablePath(path)) return path;
  throw new ChainError(
    `saveAs would be ${JSON.stringify(path.slice(0, 200))}, which is not a safe relative path.`,
  );
}
