// What a store that several nodes share offers beyond the queue.

export type Notice =
  /** A batch has a new state, or new parcels to claim. */
  | { type: 'batch'; key: number }
  | { type: 'results'; key: number }
  | { type: 'rules' }
  | { type: 'pause'; origin: string; pauseMs: number };

/** What a node is doing beyond what the store shows. */
export interface NodeLoad {
  running: number;
  callers: number;
}

export interface ClusterListener {
  /** From another node. Notices can be lost, so `onPoll` stands behind them. */
  onNotice(notice: Notice): void;
  /** @param claimable Some of the batches that have unclaimed parcels. Poll by poll, all come up. */
  onPoll(claimable: ReadonlySet<number>): void;
  /** This node was taken for dead. All that it had claimed belongs to others now. */
  onLeaseLost(): void;
  load(): NodeLoad;
}

export interface LimitRow {
  key: string;
  /** Changes with every write. */
  version: string;
  state: string;
}

export interface LimitWrite {
  key: string;
  /** The version that was read, if there was a row. */
  expected: string | undefined;
  state: string;
  /** From when, on the database's clock, the row says nothing that an absent one would not. */
  expiresAt: number;
}

export interface Cluster {
  readonly isReachable: boolean;
  /** 0 during one, and Infinity if there has been none. */
  readonly sinceOutageMs: number;
  /** As of the last heartbeat. */
  readonly peers: NodeLoad & { count: number };
  /** Statements sent to the database by this node. */
  readonly statements: number;
  listen(listener: ClusterListener): void;
  announce(notice: Notice): void;
  /** With the time on the database's clock. */
  readLimits(keys: readonly string[]): Promise<{ now: number; rows: LimitRow[] }>;
  /** Writes the rows that nobody has changed since they were read, and returns their keys. */
  writeLimits(writes: readonly LimitWrite[]): Promise<string[]>;
}
