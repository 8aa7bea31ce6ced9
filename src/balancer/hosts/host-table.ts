import { LinkedQueue } from '../../base/index.js';
import { patternsOfHost, type Target } from '../../job/index.js';
import type { LimitSource, RuleBook } from '../../ratelimit/index.js';
import type { GateKeeper } from '../scheduling/gate.js';
import { Host } from './host.js';

/** This many idle hosts keep their history, for hedging and pacing. Beyond it, the longest idle go. */
const REMEMBERED_IDLE_HOSTS = 2000;
/** More than one for each new host, so that forgetting keeps ahead of learning. */
const SWEEP_STEPS = 3;

export class HostTable {
  readonly #hosts = new Map<string, Host>();
  readonly #idle = new LinkedQueue<Host>();
  #rules: RuleBook;
  readonly #source: LimitSource;
  readonly #keeper: GateKeeper;

  constructor(rules: RuleBook, source: LimitSource, keeper: GateKeeper) {
    this.#rules = rules;
    this.#source = source;
    this.#keeper = keeper;
  }

  get size(): number {
    return this.#hosts.size;
  }

  find(name: string): Host | undefined {
    return this.#hosts.get(name);
  }

  all(): Iterable<Host> {
    return this.#hosts.values();
  }

  /** The host, which is kept at least until there has been a `detach` for each of the attempts. */
  attach(target: Target, attempts = 1): Host {
    const host = this.#hosts.get(target.host) ?? this.#create(target);
    host.idlePlace.leave();
    host.attached += attempts;
    host.peakAttached = Math.max(host.peakAttached, host.attached);
    return host;
  }

  detach(host: Host): void {
    if (--host.attached > 0) return;
    host.peakAttached = 0;
    this.#idle.push(host.idlePlace);
  }

  setRules(rules: RuleBook): void {
    this.#rules = rules;
    for (const host of this.#hosts.values()) host.setRule(rules.forHost(patternsOfHost(host.origin)));
  }

  #create(target: Target): Host {
    this.#sweep();
    const host = new Host(
      target,
      this.#rules.forHost(patternsOfHost(target.origin)),
      this.#source,
      this.#keeper,
    );
    this.#hosts.set(target.host, host);
    return host;
  }

  #sweep(): void {
    for (let step = 0; step < SWEEP_STEPS && this.#idle.size > REMEMBERED_IDLE_HOSTS; step++) {
      const host = this.#idle.first as Host;
      if (host.isForgettable(this.#keeper.clock.now())) {
        host.idlePlace.leave();
        this.#hosts.delete(host.name);
      } else this.#idle.push(host.idlePlace);
    }
  }
}
