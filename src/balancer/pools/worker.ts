import { backoffMs } from '../../base/index.js';
import type { Transport, WayOut } from '../../workers/index.js';

const FIRST_PROBE_MS = 500;
const MAX_PROBE_MS = 10_000;

interface SetAside {
  since: number;
  failures: number;
  probeAt: number;
  reason: string;
}

/** A way out, with its load. One whose own way out fails would look idle and draw all traffic, so it is set aside. */
export class Worker {
  readonly name: string;
  readonly wayOut: WayOut;
  readonly transport: Transport;
  load = 0;
  setAside: SetAside | undefined;

  constructor(name: string, wayOut: WayOut, transport: Transport) {
    this.name = name;
    this.wayOut = wayOut;
    this.transport = transport;
  }

  failed(reason: string, now: number, random: () => number): void {
    const { since = now, failures = 0, probeAt = now } = this.setAside ?? {};
    // The requests that were already on their way tell nothing new.
    if (now < probeAt) return;
    const waitMs = backoffMs(failures + 1, FIRST_PROBE_MS, MAX_PROBE_MS, random);
    this.setAside = { since, failures: failures + 1, probeAt: now + waitMs, reason };
  }

  succeeded(): void {
    this.setAside = undefined;
  }
}
