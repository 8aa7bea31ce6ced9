// The syntax and matching of robots.txt, by RFC 9309. It runs on the main thread for every URL, so a
// pattern is matched by searching for its pieces in turn, which no file can make slow.
import { encodeComponent } from '../../job/index.js';

const PRODUCT_TOKEN = 'fetchyard';
const RECORD = /^\s*([a-z-]+)\s*:\s*([^#]*)/i;

export interface RobotsRule {
  isAllow: boolean;
  line: number;
  length: number;
  /** What lies between its wildcards. */
  pieces: string[];
  isAnchored: boolean;
}

export interface RobotsGroup {
  /** The one that takes precedence comes first. */
  rules: RobotsRule[];
  crawlDelayMs: number;
}

/** The groups that name us, as one. Failing those, the groups for everyone. */
export function parseRobots(text: string): RobotsGroup {
  const groups = new Map<string, RobotsGroup>();
  let current = new Set<RobotsGroup>();
  let isAmongAgents = false;
  for (const [at, line] of text.split(/\r\n?|\n/).entries()) {
    const [, name = '', written = ''] = RECORD.exec(line) ?? [];
    const [key, value] = [name.toLowerCase(), written.trim()];
    if (key === 'user-agent') {
      const agent = /^(?:\*|[\w-]+)/.exec(value.toLowerCase())?.[0];
      if (!isAmongAgents) current = new Set();
      isAmongAgents = true;
      if (agent !== '*' && agent !== PRODUCT_TOKEN) continue;
      const group = groups.get(agent) ?? { rules: [], crawlDelayMs: 0 };
      groups.set(agent, group);
      current.add(group);
    } else if (key === 'crawl-delay' || key === 'allow' || key === 'disallow') {
      isAmongAgents = false;
      for (const group of current) {
        if (key === 'crawl-delay') group.crawlDelayMs = Math.max(0, Number(value) * 1000) || 0;
        else if (value !== '') group.rules.push(ruleOf(key === 'allow', normalised(value), at + 1));
      }
    }
  }
  const group = groups.get(PRODUCT_TOKEN) ?? groups.get('*') ?? { rules: [], crawlDelayMs: 0 };
  group.rules.sort((a, b) => b.length - a.length || Number(b.isAllow) - Number(a.isAllow));
  return group;
}

export function ruleFor({ rules }: RobotsGroup, path: string): RobotsRule | undefined {
  const wanted = normalised(path).replaceAll('*', '%2A').replaceAll('$', '%24');
  return rules.find((rule) => matches(rule, wanted));
}

function ruleOf(isAllow: boolean, pattern: string, line: number): RobotsRule {
  const pieces = pattern.replace(/\$$/, '').replaceAll('$', '%24').split(/\*+/);
  return { isAllow, line, length: pattern.length, pieces, isAnchored: pattern.endsWith('$') };
}

function matches({ pieces, isAnchored }: RobotsRule, path: string): boolean {
  let end = 0;
  for (const [at, piece] of pieces.entries()) {
    const isLast = isAnchored && at === pieces.length - 1;
    const start = at === 0 ? 0 : isLast ? path.length - piece.length : path.indexOf(piece, end);
    if (start < end || !path.startsWith(piece, start)) return false;
    end = start + piece.length;
  }
  return !isAnchored || end === path.length;
}

/** One spelling for each character: unreserved ones plain, and those beyond ASCII percent-encoded. */
function normalised(text: string): string {
  return text.replace(/%[\da-f]{2}|[^!-~]+/gi, (found) => {
    if (!found.startsWith('%')) return encodeComponent(found);
    const character = String.fromCharCode(Number.parseInt(found.slice(1), 16));
    return /[\w.~-]/.test(character) ? character : found.toUpperCase();
  });
}
