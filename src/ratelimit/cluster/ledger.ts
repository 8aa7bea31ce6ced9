// The shared account of one limit, and how a node settles with it. Pure: the caller reads the
// ledger, settles, and writes it back if nobody else has.
//
// A unit that a node holds counts against the limit until the node reports it spent or gives it
// back. For tokens that means the bucket refills only to `size` less those held, so the bound holds
// whenever a held token is used, and no node's clock need agree with another's.

export interface Supply {
  /** The burst, or the concurrency. */
  size: number;
  /** Tokens a second. 0 for slots, which come back instead of being spent. */
  rate: number;
  /** How long a silent node keeps what it holds. */
  holdMs: number;
}

interface Holder {
  held: number;
  /** A running total, so that a report that arrives twice counts once. */
  spent: number;
  seenAt: number;
  /** When it last got something, or began to wait. The earliest of those who want more is served first. */
  since: number;
  wants: boolean;
  least: number;
}

export interface Ledger {
  level: number;
  at: number;
  holders: Record<string, Holder>;
}

export interface Report {
  node: string;
  /** What the node goes on holding. The rest of what it held and did not spend is given back. */
  keep: number;
  spent: number;
  want: number;
  /** A smaller grant would be of no use. Default 1. */
  least?: number;
}

export interface Settlement {
  ledger: Ledger;
  granted: number;
  /** The most the node should hold from now on, given who else wants some. */
  share: number;
  isContended: boolean;
  /** When the next token could be had. */
  refillMs: number;
  /** When the ledger will say nothing that a new one would not. */
  expiresAt: number;
}

/** A node that wants some and has not asked again for this long loses its place in line. */
const WANT_MS = 1500;
/** With fewer slots than nodes, this is how long one keeps them while others wait. */
const TURN_MS = 250;

/** @param backAt When the ledger came back into reach. Until then, a node's silence said nothing about it. */
export function settle(
  before: Ledger | undefined,
  supply: Supply,
  report: Report,
  time: number,
  backAt = 0,
): Settlement {
  const { size, rate, holdMs } = supply;
  const { level: levelBefore, at, holders: all } = before ?? { level: size, at: time, holders: {} };
  const now = Math.max(time, at);
  const mine = all[report.node];
  const others = Object.entries(all).filter(
    ([node, { seenAt }]) => node !== report.node && now - Math.max(seenAt, backAt) < holdMs,
  );
  const heldBy = (holders: Holder[]): number => holders.reduce((sum, { held }) => sum + held, 0);

  // Tokens that a dead node held may have been used, so they do not come back. Its slots do.
  const refilled = Math.min(size - heldBy(Object.values(all)), levelBefore + (rate * (now - at)) / 1000);
  const returned = (mine ? mine.held - (report.spent - mine.spent) : 0) - report.keep;
  const level =
    rate > 0 ? refilled + returned : size - heldBy(others.map(([, holder]) => holder)) - report.keep;

  const rivals = others
    .map(([, holder]) => holder)
    .filter(({ held, wants, seenAt }) => (held > 0 || wants) && now - seenAt < WANT_MS);
  const since = mine?.since ?? now;
  const ahead = rivals
    .filter((rival) => rival.wants && rival.since < since && (rate > 0 || rival.held === 0))
    .reduce((sum, rival) => sum + rival.least, 0);
  const least = report.least || 1;
  const mustYield =
    rate === 0 && level < 1 && now - since > TURN_MS && rivals.some(({ held, wants }) => wants && held === 0);
  // Slots that a rival has no use for are shared among the rest.
  const content = rate > 0 ? [] : rivals.filter(({ wants }) => !wants);
  const fairShare = Math.max(
    least,
    Math.ceil(size / (rivals.length + 1)),
    Math.floor((size - heldBy(content)) / (rivals.length - content.length + 1)),
  );
  const share = mustYield && report.keep > 0 ? Math.min(fairShare, report.keep - 1) : fairShare;
  const offered = Math.min(report.want, share - report.keep, Math.floor(level) - ahead);
  const granted = offered >= least ? offered : 0;

  const held = report.keep + granted;
  const holders = Object.fromEntries(others);
  if (held > 0 || report.want > 0) {
    const startsAnew = granted > 0 || (held === 0 && (mine?.held ?? 0) > 0);
    holders[report.node] = {
      held,
      spent: report.spent,
      seenAt: now,
      since: startsAnew ? now : since,
      wants: report.want > granted,
      least,
    };
  }
  const left = level - granted;
  const msPerToken = rate > 0 ? 1000 / rate : 0;
  return {
    ledger: { level: left, at: now, holders },
    granted,
    share,
    isContended: rivals.length > 0,
    refillMs: Math.max(0, ahead + least - left) * msPerToken,
    expiresAt: now + holdMs + (size - left) * msPerToken,
  };
}
