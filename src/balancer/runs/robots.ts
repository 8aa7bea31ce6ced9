// What an origin's robots.txt allows, by RFC 9309.

import { DAY_MS, type ErrorCode, type JobError, KiB, type Target } from '../../job/index.js';
import type { Errand } from './errands.js';
import { parseRobots, type RobotsGroup, ruleFor } from './robots-rules.js';

/** The RFC asks for at least 500 KiB to be read, and at least five redirects to be followed. */
const MAX_BYTES = 512 * KiB;
const RULE_BYTES = 200;
const ASK_AGAIN_MS = 5000;
/** These would end the job itself in the same way, and say more than `robots` does. */
const NEVER_REACHED: ReadonlySet<ErrorCode> = new Set(['blocked_address', 'dns', 'connect', 'tls']);
const HOPELESS: ReadonlySet<ErrorCode> = new Set(['blocked_address', 'dns', 'tls']);

export interface Robots {
  readonly crawlDelayMs: number;
  /** For a file that could not be read, and may be after this long. */
  readonly retryMs?: number | undefined;
  refusalOf(target: Target): JobError | undefined;
}

export const ROBOTS: Errand<Robots> = {
  options: { maxBodyBytes: MAX_BYTES },
  read({ error, response, finalUrl, attempts }, body, url) {
    if (!error) {
      // Half a line would be another rule.
      const whole = body.length < MAX_BYTES ? body : body.subarray(0, body.lastIndexOf('\n') + 1);
      const group = parseRobots(new TextDecoder().decode(whole));
      return { finding: robotsOf(group, url), keepMs: DAY_MS, extraBytes: group.rules.length * RULE_BYTES };
    }
    const status = response?.status ?? 0;
    const isAbsent = status >= 300 && status < 500 && status !== 429;
    if (isAbsent) return { finding: { crawlDelayMs: 0, refusalOf: () => undefined }, keepMs: DAY_MS };
    const refusal: JobError = {
      code: NEVER_REACHED.has(error.code) && finalUrl === undefined ? error.code : 'robots',
      message: `${url} could not be read, so nothing there may be fetched. ${error.message}`,
    };
    // A lookup that was worth retrying failed in the name server, and not for want of the name.
    const isHopeless = HOPELESS.has(error.code) && !(error.code === 'dns' && attempts > 1);
    const retryMs = isHopeless ? undefined : ASK_AGAIN_MS;
    return { finding: { crawlDelayMs: 0, retryMs, refusalOf: () => refusal }, keepMs: ASK_AGAIN_MS };
  },
};

function robotsOf(group: RobotsGroup, url: string): Robots {
  return {
    crawlDelayMs: group.crawlDelayMs,
    refusalOf({ path }) {
      const rule = path === '/robots.txt' ? undefined : ruleFor(group, path);
      return rule && !rule.isAllow
        ? { code: 'robots', message: `Line ${rule.line} of ${url} disallows this URL.` }
        : undefined;
    },
  };
}
