import type { Readable } from 'node:stream';

/** From the first byte to the last, both included. */
export interface ByteRange {
  start: number;
  end: number;
}

/** Where finished downloads are kept, by batch. */
export interface FileStore {
  /** Takes over a local file. It is durable once this resolves. */
  put(batch: string, name: string, path: string, signal: AbortSignal): Promise<void>;
  /** None if there is no such file. */
  read(batch: string, name: string, range?: ByteRange): Promise<Readable | undefined>;
  /** A page at a time. */
  list(batch: string): AsyncIterable<string[]>;
  remove(batch: string, names: readonly string[]): Promise<void>;
  /** Removes what a batch has left that is not a file: an empty folder, or uploads that broke off. */
  tidy(batch: string): Promise<void>;
  /** Closes its connections, if it has any. */
  close?(): void;
}
