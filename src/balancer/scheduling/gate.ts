// A gate is a limit and the flows that wait for it. Flows that need different gates after this one
// stand in different lines, so none is stuck behind a flow that waits for something it does not need.
// When the limit has room, the first of a line goes on to its next gate, and keeps its place here.

import { type Clock, NEVER, Place, type Timer } from '../../base/index.js';
import type { WaitReason } from '../../job/index.js';
import type { Consumer, Limit } from '../../ratelimit/index.js';
import { type Entry, FairQueue, goesBefore, type Share, VirtualTime } from './fair-queue.js';

/** How long a limit too small for two requests stands idle for a flow that waits at a later gate. */
const PATIENCE_MS = 100;
/** Batches are hashed into this many lines, so that a limit with room to spare leaves their order to the next. */
const LINES_A_ROUTE = 8;

/** What a gate needs to know of a flow. */
export interface Waiter {
  /** @param isBlocking Whether others wait behind it at an earlier gate. */
  rank(isBlocking: boolean): number;
  readonly since: number;
  readonly requests: number;
  /** How long before it can go others must leave room, for what they took to be back in time. */
  readonly leadMs: number;
  /** Of its next request, at a named limit. */
  costOf(name: string): number;
  /** Called when it is first in a line. Returns whether it has left its place. */
  review(now: number): boolean;
}

export interface Leg {
  gate: Gate;
  name?: string;
}

/** One gate on a flow's route, and the flow's place there. */
export class Stop implements Entry {
  readonly waiter: Waiter;
  readonly gate: Gate;
  /** The gate's, if it is a named limit. */
  readonly name: string | undefined;
  readonly share: Share;
  readonly next: Stop | undefined;
  /** Names the rest of the route. */
  readonly onward: string;
  readonly lineKey: string;
  /** None until the flow gets this far. */
  line: Line | undefined;
  isBlocking = false;
  rank = 0;
  since = 0;
  heapIndex = -1;

  constructor(waiter: Waiter, { gate, name }: Leg, share: Share, next: Stop | undefined) {
    this.waiter = waiter;
    this.gate = gate;
    this.name = name;
    this.share = share;
    this.next = next;
    this.onward = next ? next.gate.id + next.onward : '';
    this.lineKey = next ? this.onward + (share.competitor.order % LINES_A_ROUTE) : '';
  }

  get cost(): number {
    return this.name === undefined ? 1 : this.waiter.costOf(this.name);
  }
}

class Line extends FairQueue<Stop> {
  /**
   * Since when the limit has had room, which is not looked at again until the flow could leave.
   * If the flow has long to wait further on, it is when that wait ends.
   */
  openedAt: number | undefined;
  /** Room is kept for the flow from this long before that time. */
  leadMs = 0;
  /** Since the line last sent. */
  timesOvertaken = 0;
  patienceMs = PATIENCE_MS;
  /** The flow that has gone on. */
  forwarded: Stop | undefined;
}

/** What all gates have in common: the scheduler. */
export interface GateKeeper {
  readonly clock: Clock;
  newId(): string;
  /** Has `update` called soon. */
  schedule(gate: Gate): void;
  throttled(reason: WaitReason): void;
}

export class Gate<Kind extends Limit = Limit> implements Consumer {
  readonly id: string;
  readonly limit: Kind;
  readonly time: VirtualTime;
  /** Among the gates that are to be updated. */
  readonly place: Place<Gate> = new Place<Gate>(this);
  /** The requests that have yet to pass, here or at an earlier gate. */
  waiting = 0;
  readonly #keeper: GateKeeper;
  readonly #lines = new Map<string, Line>();
  /** The flow whose turn it is, of all lines. The others may only use what it does not need. */
  #first: Stop | undefined;
  #timer: Timer | undefined;
  #waitedFor: WaitReason | undefined;

  constructor(keeper: GateKeeper, limitFor: (gate: Gate) => Kind, time = new VirtualTime()) {
    this.id = keeper.newId();
    this.#keeper = keeper;
    this.time = time;
    this.limit = limitFor(this);
  }

  get isEmpty(): boolean {
    return this.#lines.size === 0;
  }

  /** At the last gate of a route: the flow that can leave now. */
  get cleared(): Stop | undefined {
    return this.#first?.line?.forwarded;
  }

  /** The stop at which the flow is held up: this one, or that of the flow which it stands behind. */
  static obstacleOf(stop: Stop): Stop {
    const ahead = stop.line?.forwarded?.next;
    return ahead?.line ? Gate.obstacleOf(ahead) : stop;
  }

  demand(): number {
    return this.waiting * (this.#first?.cost ?? 1);
  }

  wake(): void {
    if (!this.isEmpty) this.#keeper.schedule(this);
  }

  /** Puts the flow in line, or moves it to where its rank belongs. */
  enter(stop: Stop, isBlocking: boolean): void {
    const { since } = stop.waiter;
    const rank = stop.waiter.rank(isBlocking);
    if (stop.line && stop.rank === rank && stop.since === since) return;
    stop.isBlocking = isBlocking;
    stop.rank = rank;
    stop.since = since;
    if (stop.line) stop.line.reorder(stop);
    else {
      stop.line = this.#lines.get(stop.lineKey) ?? new Line();
      stop.line.add(stop);
      this.#lines.set(stop.lineKey, stop.line);
    }
    this.wake();
  }

  /** Takes the flow out of line, here and further on. */
  exit(stop: Stop): void {
    const { line } = stop;
    if (!line) return;
    if (line.forwarded === stop) this.#forward(line, undefined);
    line.remove(stop);
    stop.line = undefined;
    if (line.competitors === 0) this.#lines.delete(stop.lineKey);
    this.#keeper.schedule(this);
  }

  /** Whether there is still room for a flow that has come to the end of its route. If not, it comes back. */
  confirm(stop: Stop, now: number): boolean {
    const line = stop.line as Line;
    if (this.#opensAt(stop, now) <= now) return true;
    // It was overtaken while it waited further on. Next time it is waited for long enough.
    line.patienceMs = Math.max(line.patienceMs, 2 * (now - (line.openedAt ?? now)));
    line.timesOvertaken++;
    line.openedAt = undefined;
    this.wake();
    return false;
  }

  /** One of the flow's requests leaves. */
  pass(stop: Stop, now: number): void {
    const line = stop.line as Line;
    this.limit.take(now, stop.cost);
    this.time.takeTurn(stop.share);
    line.openedAt = undefined;
    line.timesOvertaken = 0;
    line.patienceMs = PATIENCE_MS;
    this.#waitedFor = undefined;
    this.wake();
  }

  update(now: number): void {
    this.#first = undefined;
    for (const line of this.#lines.values()) {
      const stop = line.first as Stop;
      // Its leaving has asked for another update.
      if (stop.waiter.review(now)) return;
      if (!this.#first || goesBefore(stop, this.#first)) this.#first = stop;
    }
    const firstLine = this.#first?.line;
    let wakeAt = firstLine ? this.#tryToOpen(firstLine, now) : NEVER;
    if (firstLine?.openedAt !== undefined && this.#lines.size > 1) lookAhead(firstLine, now);
    let isScarce = false;
    for (const line of this.#lines.values()) {
      if (line !== firstLine) wakeAt = Math.min(wakeAt, this.#tryToOpen(line, now));
      isScarce ||= line.openedAt === undefined;
    }
    for (const line of this.#lines.values()) {
      const stop = line.openedAt === undefined ? undefined : line.first;
      stop?.next?.gate.enter(stop.next, stop.isBlocking || isScarce || line.competitors > 1);
      this.#forward(line, stop);
    }
    if (this.#timer?.isPending && this.#timer.at === wakeAt) return;
    this.#timer?.cancel();
    this.#timer = wakeAt === NEVER ? undefined : this.#keeper.clock.at(wakeAt, () => this.wake());
  }

  /** Returns when to look at the line again. */
  #tryToOpen(line: Line, now: number): number {
    if (line.openedAt !== undefined) return NEVER;
    const opensAt = this.#opensAt(line.first as Stop, now);
    if (opensAt <= now) {
      line.openedAt = now;
      return NEVER;
    }
    if (this.#waitedFor !== this.limit.reason) this.#keeper.throttled(this.limit.reason);
    this.#waitedFor = this.limit.reason;
    return opensAt;
  }

  #opensAt({ cost, line }: Stop, now: number): number {
    const first = this.#first;
    if (!first?.line || first.line === line) return this.limit.readyAt(now, cost, 0);
    const { openedAt = NEVER, leadMs, patienceMs } = first.line;
    if (openedAt !== NEVER && now < openedAt - leadMs) return this.limit.readyAt(now, cost, 0);
    if (this.limit.canKeep(cost, first.cost)) return this.limit.readyAt(now, cost, first.cost);
    return openedAt === NEVER ? NEVER : Math.max(this.limit.readyAt(now, cost, 0), openedAt + patienceMs);
  }

  #forward(line: Line, stop: Stop | undefined): void {
    const former = line.forwarded === stop ? undefined : line.forwarded?.next;
    line.forwarded = stop;
    former?.gate.exit(former);
  }
}

/** Finds out whether the line's flow has long to wait, for a known time, at a later gate. The last is a pool's, which names none. */
function lookAhead(line: Line, now: number): void {
  for (let stop = line.first?.next; stop?.next; stop = stop.next) {
    const { gate, waiter } = stop;
    const readyAt = gate.limit.readyAt(now, stop.cost, 0);
    if (readyAt <= now) continue;
    if (readyAt === NEVER || readyAt <= now + PATIENCE_MS) return;
    line.openedAt = readyAt;
    // With no rival there, its turn keeps while it waits for room here.
    line.leadMs = gate.waiting > waiter.requests ? waiter.leadMs * 2 ** line.timesOvertaken : 0;
    return;
  }
}
