// All that a job wants of its response: values to extract, and jobs to add.
import {
  ChainError,
  exceedsBytes,
  type JobOptions,
  MAX_JSON_DEPTH,
  MiB,
  messageOf,
  type OriginResponse,
  partsOfSelector,
  Refusal,
} from '../../job/index.js';
import { isShortage } from '../../workers/index.js';
import { childrenOf } from '../chains/children.js';
import { parentOf } from '../chains/parent.js';
import { Content } from './content.js';
import { type Findings, failureOfReading, type Question } from './question.js';

const MAX_EXTRACTED_BYTES = 4 * MiB;

export async function findIn(question: Question): Promise<Findings> {
  const { job, index = 0, outcome } = question;
  const { extract, expand } = job.settings.options;
  const content = new Content(outcome.response as OriginResponse);
  let extracted: Findings['extracted'];
  try {
    extracted = extract && !expand ? extractFrom(content, extract) : undefined;
    return {
      extracted,
      ...(job.settings.chains &&
        !outcome.error &&
        (await childrenOf(parentOf(job, index, outcome), content))),
    };
  } catch (error) {
    if (isShortage(error)) throw error;
    const isExplained = error instanceof ChainError || error instanceof Refusal;
    return {
      extracted,
      ...failureOfReading(
        question,
        isExplained ? error.message : `The body could not be searched: ${messageOf(error)}.`,
      ),
    };
  }
}

/** A body of another kind than a selector is for has no matches. */
function extractFrom(
  content: Content,
  selectors: NonNullable<JobOptions['extract']>,
): Record<string, unknown> {
  const entries = Object.entries(selectors).map(([name, wanted]) => {
    const isAll = Array.isArray(wanted);
    const parts = partsOfSelector(isAll ? (wanted[0] as string) : wanted);
    const found =
      'css' in parts
        ? content.texts(parts.css, parts.attribute, isAll)
        : content.isJson
          ? content.values(parts.path, isAll ? Number.POSITIVE_INFINITY : 1)
          : [];
    return [name, isAll ? found : (found[0] ?? null)];
  });
  if (isDeeperThan(MAX_JSON_DEPTH, entries))
    throw new ChainError(
      `What extract finds may be nested at most ${MAX_JSON_DEPTH} deep. Use a narrower path.`,
    );
  if (exceedsBytes(JSON.stringify(entries), MAX_EXTRACTED_BYTES))
    throw new ChainError(
      'What extract finds may take at most 4 MiB. Use narrower selectors, or keep the body.',
    );
  return Object.fromEntries(entries);
}

/** The main thread has less stack than this one, and must be able to write the value. */
function isDeeperThan(levels: number, value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return levels === 0 || Object.values(value).some((inner) => isDeeperThan(levels - 1, inner));
}
