import { LinkedQueue, Place } from '../../base/index.js';
import type { JobError } from '../../job/index.js';
import type { Host, Waiting } from '../hosts/host.js';
import type { Patience } from '../hosts/host-health.js';
import { QUICK_MS, type Tier } from '../pools/pool-slots.js';
import type { Worker } from '../pools/worker.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { Competitor, Share, VirtualTime } from './fair-queue.js';
import { Gate, type Leg, Stop, type Waiter } from './gate.js';
import type { Permit } from './permit.js';

/** Longer than any host has left to run. */
const AGES_MS = 2 ** 42;

/** Most requests end within this many times the usual. */
const LEAD = { requests: 1.5, marginMs: 100 };

/** One batch's jobs, or those of all callers. */
export class Group implements Competitor {
  readonly order: number;
  weight: number;
  isPaused = false;
  /** Requests in flight. */
  running = 0;
  readonly flows = new Map<string, Flow>();
  readonly shares = new Map<VirtualTime, Share>();

  constructor(weight: number, order: number) {
    this.weight = weight;
    this.order = order;
  }

  get isOfCallers(): boolean {
    return this.weight === Number.POSITIVE_INFINITY;
  }
}

/** What waits in a flow: a request, or a bundle of them. */
export interface Ticket extends Patience {
  readonly place: Place<Ticket>;
  /** The requests that it stands for. `dispatch` sends one of them, and `refuse` ends them all. */
  readonly size: number;
  /** The jobs that will follow it from the store. */
  readonly backlog: { readonly stored: number } | undefined;
  /** Whether it is a redirect, a hedge or a resend, which go ahead of their batch's other work. */
  readonly isUnderWay: boolean;
  /** A digest of whatever tells the host who asks. */
  readonly credential: string;
  /** The worker that it has been through already. */
  readonly avoids: Worker | undefined;
  dispatch(permit: Permit): void;
  refuse(error: JobError): void;
}

/** What decides a flow's route. */
export interface Traveller {
  readonly group: Group;
  readonly host: Host;
  readonly credential: string;
  readonly names: readonly string[];
  readonly isOfDeliveries: boolean;
}

export interface Router {
  /** All but the last, which is one of the pool's and depends on how the host behaves. */
  legsOf(flow: Traveller): Leg[];
  /** Changes whenever those may have. */
  stampOf(flow: Traveller): number;
}

/** The requests of one group that need the same limits, in the order in which they will go. */
export class Flow extends LinkedQueue<Ticket> implements Waiter, Traveller, Waiting {
  readonly group: Group;
  readonly host: Host;
  readonly pool: WorkerPool;
  readonly credential: string;
  readonly names: readonly string[];
  readonly isOfDeliveries: boolean;
  /** When it last sent, in turns. */
  since = 0;
  /** Its place at each gate, in order. Empty while it is paused. */
  stops: Stop[] = [];
  readonly #key: string;
  readonly #router: Router;
  readonly #hostPlace = new Place<Waiting>(this);
  #stamp = 0;
  #requests = 0;

  private constructor(
    key: string,
    { credential, settings }: Ticket,
    group: Group,
    host: Host,
    pool: WorkerPool,
    router: Router,
  ) {
    super();
    this.#key = key;
    this.group = group;
    this.host = host;
    this.pool = pool;
    this.credential = credential;
    this.names = settings.limitNames;
    this.isOfDeliveries = settings.isDelivery;
    this.#router = router;
    group.flows.set(key, this);
    host.flows.push(this.#hostPlace);
  }

  /** The flow that a ticket belongs in. It lasts until its last ticket leaves. */
  static of(ticket: Ticket, group: Group, host: Host, pool: WorkerPool, router: Router): Flow {
    const { limitNames, isDelivery } = ticket.settings;
    const key = `${(isDelivery ? host.gateForDeliveries() : host.gate).id}${pool.name} ${ticket.credential} ${limitNames}`;
    return group.flows.get(key) ?? new Flow(key, ticket, group, host, pool, router);
  }

  get requests(): number {
    return this.#requests;
  }

  get leadMs(): number {
    const { typicalMs = 0, intervalMs } = this.host;
    return LEAD.marginMs + Math.max(LEAD.requests * typicalMs, intervalMs);
  }

  get obstacle(): Waiting['obstacle'] {
    const stop = this.stops[0] && Gate.obstacleOf(this.stops[0]);
    return stop && { reason: stop.gate.limit.reason, name: stop.name };
  }

  /**
   * Callers take turns. Within a batch, the host with the most time left to run goes first, since it
   * decides when the batch ends. Before it come jobs under way, and flows that other batches wait behind.
   */
  rank(isBlocking: boolean): number {
    const { first: ticket, host } = this;
    if (this.group.isOfCallers) return 0;
    const backlog = this.#requests + (ticket?.backlog?.stored ?? 0);
    const timeLeftMs = host.isSuspect ? -host.running : Math.min(AGES_MS, backlog * host.msPerRequest);
    return timeLeftMs + (isBlocking || ticket?.isUnderWay ? 2 * AGES_MS : 0);
  }

  costOf(name: string): number {
    return this.first?.settings.options.limits?.[name] ?? 1;
  }

  add(ticket: Ticket, atFront: boolean): void {
    if (atFront) this.unshift(ticket.place);
    else this.push(ticket.place);
    this.#count(ticket.size);
  }

  /** Takes away some of the ticket's requests, and the ticket with the last of them. */
  drop(ticket: Ticket, requests: number): void {
    if (requests === ticket.size) ticket.place.leave();
    this.#count(-requests);
    if (this.size > 0) return;
    this.#route([]);
    this.group.flows.delete(this.#key);
    this.#hostPlace.leave();
  }

  review(now: number): boolean {
    const ticket = this.first as Ticket;
    const verdict = this.host.health.verdictOn(ticket, now);
    if (verdict) {
      this.drop(ticket, ticket.size);
      ticket.refuse(verdict);
    }
    const hasMoved = this.size === 0 || this.takePlace(now);
    return hasMoved || verdict !== undefined;
  }

  /** Gets in line, out of it, or into another, as things now stand. Returns whether it did. */
  takePlace(now: number): boolean {
    const { group, host, pool } = this;
    const last = group.isPaused
      ? undefined
      : pool.gateFor(tierOf(host, group, pool, now), this.first?.avoids);
    const stamp = this.#router.stampOf(this);
    if (last === this.stops.at(-1)?.gate && stamp === this.#stamp) return false;
    this.#stamp = stamp;
    this.#route(last ? [...this.#router.legsOf(this), { gate: last }] : []);
    return true;
  }

  #route(legs: readonly Leg[]): void {
    const former = this.stops;
    this.stops = [];
    // Joined before the old ones are left, so that a change of route costs no turn.
    for (const leg of legs.toReversed()) {
      this.stops.unshift(new Stop(this, leg, leg.gate.time.join(this.group), this.stops[0]));
      leg.gate.waiting += this.#requests;
    }
    former[0]?.gate.exit(former[0]);
    for (const { gate, share } of former) {
      gate.time.leave(share);
      gate.waiting -= this.#requests;
    }
    this.stops[0]?.gate.enter(this.stops[0], false);
  }

  #count(requests: number): void {
    this.#requests += requests;
    for (const { gate } of this.stops) {
      gate.waiting += requests;
      gate.wake();
    }
    this.stops[0]?.gate.enter(this.stops[0], false);
  }
}

function tierOf(host: Host, group: Group, pool: WorkerPool, now: number): Tier {
  const isSmall = group.isOfCallers || group.running < pool.headroom;
  if (host.hasStalled(now) || host.isSuspect) return 'unproven';
  if (host.typicalMs === undefined) return isSmall ? 'newcomer' : 'unproven';
  return isSmall || host.typicalMs < QUICK_MS ? 'quick' : 'slow';
}
