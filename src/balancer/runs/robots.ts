// What an origin's robots.txt allows, by RFC 9309.

import robotsParser from 'robots-parser';
import { DAY_MS, type ErrorCode, type JobError, KiB, type Target } from '../../job/index.js';
import type { Errand } from './errands.js';

const PRODUCT_TOKEN = 'Fetchyard';
/** The RFC asks for at least 500 KiB to be read, and at least five redirects to be followed. */
const MAX_BYTES = 512 * KiB;
const ASK_AGAIN_MS = 30_000;
/** These would end the job itself in the same way, and say more than `robots` does. */
const NEVER_REACHED: ReadonlySet<ErrorCode> = new Set(['blocked_address', 'dns', 'connect', 'tls']);
/** The package is CommonJS, and its types say otherwise. */
const parse = robotsParser as unknown as typeof robotsParser.default;

export interface Robots {
  readonly crawlDelayMs: number;
  refusalOf(target: Target): JobError | undefined;
}

export const ROBOTS: Errand<Robots> = {
  options: { maxBodyBytes: MAX_BYTES },
  read({ error, response, finalUrl }, body, url) {
    if (!error) return { finding: rulesIn(body, url), keepMs: DAY_MS };
    const status = response?.status ?? 0;
    const isAbsent = status >= 300 && status < 500 && status !== 429;
    if (isAbsent) return { finding: { crawlDelayMs: 0, refusalOf: () => undefined }, keepMs: DAY_MS };
    const refusal: JobError = {
      code: NEVER_REACHED.has(error.code) && finalUrl === undefined ? error.code : 'robots',
      message: `${url} could not be read, so nothing there may be fetched. Retry later. ${error.message}`,
    };
    return { finding: { crawlDelayMs: 0, refusalOf: () => refusal }, keepMs: ASK_AGAIN_MS };
  },
};

function rulesIn(body: Buffer, url: string): Robots {
  // Half a line would be another rule.
  const whole = body.length < MAX_BYTES ? body : body.subarray(0, body.lastIndexOf('\n') + 1);
  const rules = parse(url, withPlainEscapes(new TextDecoder().decode(whole)));
  const seconds = rules.getCrawlDelay(PRODUCT_TOKEN) ?? 0;
  return {
    crawlDelayMs: seconds > 0 ? seconds * 1000 : 0,
    refusalOf({ origin, path }) {
      const page = origin + withPlainEscapes(path);
      if (path === '/robots.txt' || !rules.isDisallowed(page, PRODUCT_TOKEN)) return undefined;
      const line = rules.getMatchingLineNumber(page, PRODUCT_TOKEN);
      return { code: 'robots', message: `Line ${line} of ${url} disallows this URL.` };
    },
  };
}

/** An unreserved character is the same whether or not it is percent-encoded. */
function withPlainEscapes(text: string): string {
  return text.replace(/%[2-7][\da-f]/gi, (escaped) => {
    const character = decodeURIComponent(escaped);
    return /[\w.~-]/.test(character) ? character : escaped;
  });
}
