// What passes between the main thread and a worker thread. A message costs far more than an item
// in one, so items are gathered for a turn of the event loop and posted together.
import type { ExchangeRequest, ExchangeResult, HostSettings, WayOut } from './transport.js';

export type Command =
  | { type: 'send'; id: number; request: ExchangeRequest; wayOut: WayOut }
  | { type: 'abort'; id: number }
  | { type: 'hosts'; hosts: Record<string, HostSettings> }
  | { type: 'hold'; held: boolean };

export type Report =
  | { type: 'sent'; id: number }
  | { type: 'progress'; id: number; bytes: number; keptBytes: number | undefined }
  | { type: 'stalled'; id: number; stalled: boolean }
  | { type: 'result'; id: number; result: ExchangeResult }
  | { type: 'sockets'; open: number };

interface Port {
  postMessage(items: unknown, transfer: ArrayBuffer[]): void;
}

/** Past this many items the other thread is better off starting on them. */
const MAX_GROUP = 16;

export class Outbox<Item> {
  readonly #port: Port;
  #items: Item[] = [];
  #transfer: ArrayBuffer[] = [];
  #scheduled = false;

  constructor(port: Port) {
    this.#port = port;
  }

  add(item: Item, transfer?: ArrayBuffer[]): void {
    this.#items.push(item);
    if (transfer) this.#transfer.push(...transfer);
    if (this.#items.length >= MAX_GROUP) this.#flush();
    else if (!this.#scheduled) {
      this.#scheduled = true;
      setImmediate(() => {
        this.#scheduled = false;
        this.#flush();
      });
    }
  }

  #flush(): void {
    if (this.#items.length === 0) return;
    this.#port.postMessage(this.#items, this.#transfer);
    this.#items = [];
    this.#transfer = [];
  }
}
