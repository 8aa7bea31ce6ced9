import { type Clock, LinkedQueue } from '../../base/index.js';
import { patternsMatching, type Target } from '../../job/index.js';
import { type HostRule, HostRules, type LimitSource } from '../../ratelimit/index.js';
import type { Environment } from '../environment.js';
import type { HostQueue } from '../scheduling/host-queue.js';
import { SharedBucket } from '../scheduling/shared-bucket.js';
import { Host } from './host.js';

/** This many idle hosts keep their history, for hedging and pacing. Beyond it, the longest idle go. */
const REMEMBERED_IDLE_HOSTS = 2000;
/** More than one for each new host, so that forgetting keeps ahead of learning. */
const SWEEP_STEPS = 3;

export class HostTable {
  readonly #hosts = new Map<string, Host>();
  readonly #idle = new LinkedQueue<Host>();
  readonly #sharedBuckets = new Map<HostRule, SharedBucket>();
  readonly #rules: HostRules;
  readonly #source: LimitSource;
  readonly #clock: Clock;
  readonly #wakeQueue: (queue: HostQueue) => void;

  constructor({ clock, limits }: Environment, source: LimitSource, wakeQueue: (queue: HostQueue) => void) {
    this.#rules = new HostRules(limits.hosts);
    this.#source = source;
    this.#clock = clock;
    this.#wakeQueue = wakeQueue;
  }

  get size(): number {
    return this.#hosts.size;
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
    const sharedBucket = rule.shared && rule.rate > 0 ? this.#sharedBucketFor(rule) : undefined;
    const host = new Host(name, rule, this.#source, sharedBucket, this.#wakeQueue);
    this.#hosts.set(name, host);
    return host;
  }

  #sharedBucketFor(rule: HostRule): SharedBucket {
    const bucket =
      this.#sharedBuckets.get(rule) ??
      new SharedBucket(`rule ${rule.pattern}`, rule, this.#source, this.#clock, this.#wakeQueue);
    this.#sharedBuckets.set(rule, bucket);
    return bucket;
  }

  #sweep(): void {
    for (let step = 0; step < SWEEP_STEPS && this.#idle.size > REMEMBERED_IDLE_HOSTS; step++) {
      const host = this.#idle.first as Host;
      if (host.isForgettable(this.#clock.now())) {
        host.idlePlace.leave();
        this.#hosts.delete(host.name);
      } else this.#idle.push(host.idlePlace);
    }
  }
}
