import { LinkedQueue } from '../../base/index.js';
import { patternsMatching, type Target } from '../../job/index.js';
import { type HostRule, HostRules, type LimitSource } from '../../ratelimit/index.js';
import type { Environment } from '../environment.js';
import { Gate, type GateKeeper } from '../scheduling/gate.js';
import { Host } from './host.js';

/** This many idle hosts keep their history, for hedging and pacing. Beyond it, the longest idle go. */
const REMEMBERED_IDLE_HOSTS = 2000;
/** More than one for each new host, so that forgetting keeps ahead of learning. */
const SWEEP_STEPS = 3;

export class HostTable {
  readonly #hosts = new Map<string, Host>();
  readonly #idle = new LinkedQueue<Host>();
  readonly #sharedGates = new Map<HostRule, Gate>();
  readonly #rules: HostRules;
  readonly #source: LimitSource;
  readonly #keeper: GateKeeper;

  constructor({ limits }: Environment, source: LimitSource, keeper: GateKeeper) {
    this.#rules = new HostRules(limits.hosts);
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
  attach({ host: name, origin }: Target, attempts = 1): Host {
    const host = this.#hosts.get(name) ?? this.#create(name, origin);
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

  #create(name: string, origin: string): Host {
    this.#sweep();
    const rule = this.#rules.pick(patternsMatching(origin));
    const sharedGate = rule.shared && rule.rate > 0 ? this.#sharedGateFor(rule) : undefined;
    const host = new Host(name, rule, sharedGate, this.#source, this.#keeper);
    this.#hosts.set(name, host);
    return host;
  }

  #sharedGateFor(rule: HostRule): Gate {
    const gate =
      this.#sharedGates.get(rule) ??
      new Gate(this.#keeper, (gate) => this.#source.tokens(`rule ${rule.pattern}`, rule, 'host_rate', gate));
    this.#sharedGates.set(rule, gate);
    return gate;
  }

  #sweep(): void {
    for (let step = 0; step < SWEEP_STEPS && this.#idle.size > REMEMBERED_IDLE_HOSTS; step++) {
      const host = this.#idle.first as Host;
      if (host.gate.limit.isAtRest(this.#keeper.clock.now())) {
        host.idlePlace.leave();
        this.#hosts.delete(host.name);
      } else this.#idle.push(host.idlePlace);
    }
  }
}
