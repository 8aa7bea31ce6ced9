// Weighted fair queueing (Demers, Keshav and Shenker, 1989). Each competitor has a tag: the virtual
// time by which its next turn is due. The earliest tag goes first, and a turn moves it on by 1 ÷ weight.
import { Heap, type HeapItem } from '../../base/index.js';

/** A competitor that could not use its turns may make up for this much virtual time, and no more. */
const MAX_LAG = 1;

export interface Competitor {
  /** Infinity always goes first. */
  readonly weight: number;
  /** Among equal tags the lowest, which is the oldest, goes first. */
  readonly order: number;
  /** Its share of each thing that it competes for. */
  readonly shares: Map<VirtualTime, Share>;
}

/** The virtual time of one thing that is competed for. */
export class VirtualTime {
  #now = 0;
  #totalWeight = 0;

  /** The share lasts until there has been a `leave` for each `join`. */
  join(competitor: Competitor): Share {
    let share = competitor.shares.get(this);
    if (!share) {
      share = { competitor, backlogs: new Map(), weight: 0, tag: Number.NEGATIVE_INFINITY, users: 0 };
      competitor.shares.set(this, share);
      this.#stamp(share, this.#now);
    }
    share.users++;
    return share;
  }

  leave(share: Share): void {
    if (--share.users > 0) return;
    share.competitor.shares.delete(this);
    this.#totalWeight -= share.weight;
  }

  takeTurn(share: Share): void {
    if (share.weight === 0) return;
    // As in WF²Q+, it never falls behind those being served, however many others are blocked elsewhere.
    // It creeps at half the ideal speed, so that a heavier newcomer overtakes a crowd of one-turn competitors.
    this.#now = Math.max(this.#now + 0.5 / this.#totalWeight, share.tag - 1 / share.weight);
    this.#stamp(share, Math.max(share.tag, this.#now - MAX_LAG));
    for (const [queue, backlog] of share.backlogs) queue.reorder(backlog);
  }

  #stamp(share: Share, start: number): void {
    const { weight } = share.competitor;
    if (!Number.isFinite(weight)) return;
    this.#totalWeight += weight - share.weight;
    share.weight = weight;
    share.tag = start + 1 / weight;
  }
}

export interface Share {
  readonly competitor: Competitor;
  /** Its entries in each queue that runs on the same time. */
  readonly backlogs: Map<Heap<Backlog>, Backlog>;
  /** As of its last turn. 0 for one that always goes first. */
  weight: number;
  tag: number;
  users: number;
}

export interface Entry extends HeapItem {
  readonly share: Share;
  /** Among the entries of one competitor the highest goes first, and then the longest waiting. */
  rank: number;
  since: number;
}

export function goesBefore(a: Entry, b: Entry): boolean {
  if (a.share !== b.share) return isDueBefore(a, b);
  return a.rank > b.rank || (a.rank === b.rank && a.since < b.since);
}

function isDueBefore({ share: a }: { share: Share }, { share: b }: { share: Share }): boolean {
  return a.tag < b.tag || (a.tag === b.tag && a.competitor.order < b.competitor.order);
}

interface Backlog extends HeapItem {
  readonly share: Share;
  readonly entries: Heap<Entry>;
}

export class FairQueue<Item extends Entry> {
  readonly #backlogs = new Heap<Backlog>(isDueBefore);

  get competitors(): number {
    return this.#backlogs.size;
  }

  get first(): Item | undefined {
    return this.#backlogs.first?.entries.first as Item | undefined;
  }

  add(item: Item): void {
    const { share } = item;
    let backlog = share.backlogs.get(this.#backlogs);
    if (!backlog) {
      backlog = { share, entries: new Heap(goesBefore), heapIndex: -1 };
      share.backlogs.set(this.#backlogs, backlog);
      this.#backlogs.add(backlog);
    }
    backlog.entries.add(item);
  }

  reorder(item: Item): void {
    item.share.backlogs.get(this.#backlogs)?.entries.reorder(item);
  }

  remove(item: Item): void {
    const backlog = item.share.backlogs.get(this.#backlogs);
    backlog?.entries.remove(item);
    if (backlog?.entries.size !== 0) return;
    item.share.backlogs.delete(this.#backlogs);
    this.#backlogs.remove(backlog);
  }
}
