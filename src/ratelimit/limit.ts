import type { Rule, WaitReason } from '../job/index.js';

/**
 * Anything that a request needs a share of. A share is taken at dispatch, spent once the request is
 * on its way, and released when it ends. Were a token spent at dispatch, requests that wait for a
 * connection would reach the host in a bunch with those sent after them.
 */
export interface Limit {
  /** Why `readyAt` last gave a time in the future. */
  readonly reason: WaitReason;
  /**
   * When a request of this cost can go. NEVER means that an event, not time, will decide.
   * @param kept The cost of another request that it must leave room for, or 0.
   */
  readyAt(now: number, cost: number, kept: number): number;
  /** Whether it is large enough ever to have room for both. */
  canKeep(cost: number, kept: number): boolean;
  take(now: number, cost: number): void;
  spend?(now: number, cost: number): void;
  release?(cost: number, wasSpent: boolean): void;
  /** Whether it could be forgotten, and made anew, without being exceeded. */
  isAtRest(now: number): boolean;
}

export interface RuledLimit extends Limit {
  setRule(rule: Rule): void;
}

/** Who draws on a limit. One that is shared between nodes asks for no more than is wanted. */
export interface Consumer {
  /** The cost of the requests that are waiting. */
  demand(): number;
  /** Something that was not ready may be now. */
  wake(): void;
}

/** Where limits are kept: in this process, or for the whole cluster. `key` names one across nodes. */
export interface LimitSource {
  tokens(key: string, rule: Rule, reason: WaitReason, consumer: Consumer): RuledLimit;
  slots(key: string, rule: Rule, reason: WaitReason, consumer: Consumer): RuledLimit;
}
