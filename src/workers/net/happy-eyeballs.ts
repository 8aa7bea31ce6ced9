// Connects to whichever of a name's addresses answers first (RFC 8305).

import { connect, isIPv4, type Socket } from 'node:net';
import { isShortage } from '../exchange-error.js';
import type { Dial } from './dial.js';

const NEXT_ADDRESS_AFTER_MS = 250;

/** What is known so far, and perhaps a promise of more: those of the other IP version. */
export interface Addresses {
  readonly known: readonly string[];
  readonly later?: Promise<readonly string[]>;
}

export interface Destination {
  port: number;
  localAddress: string | undefined;
  /** The address that worked last time. */
  preferred: string | undefined;
}

/** Resolves with no socket if there was no address to try. Rejects with the most telling error. */
export function connectToAny(
  { known, later }: Addresses,
  { port, localAddress, preferred }: Destination,
  dial: Dial,
): Promise<{ socket: Socket; address: string } | undefined> {
  return new Promise((resolve, reject) => {
    const trying = new Set<Socket>();
    const errors: unknown[] = [];
    let waiting = ordered(known, preferred);
    let isComplete = !later;
    let isSettled = false;
    let timer: NodeJS.Timeout | undefined;

    function settle(): void {
      isSettled = true;
      clearTimeout(timer);
      for (const loser of trying) loser.destroy();
    }

    function tryNext(): void {
      if (isSettled) return;
      clearTimeout(timer);
      timer = undefined;
      const address = dial.isAborted ? undefined : waiting.shift();
      if (address !== undefined) start(address);
      else if (trying.size === 0 && (isComplete || dial.isAborted)) {
        settle();
        if (errors.length === 0) resolve(undefined);
        else reject(errors.find(isShortage) ?? errors[0]);
      }
    }

    function start(address: string): void {
      const socket = dial.adopt(connect({ host: address, port, localAddress, noDelay: true }));
      const onError = (error: unknown): void => {
        trying.delete(socket);
        errors.push(error);
        tryNext();
      };
      trying.add(socket);
      socket.once('error', onError).once('connect', () => {
        trying.delete(socket.off('error', onError));
        settle();
        resolve({ socket, address });
      });
      if (waiting.length > 0 || !isComplete) timer = setTimeout(tryNext, NEXT_ADDRESS_AFTER_MS);
    }

    void later?.then((more) => {
      waiting = ordered([...more, ...waiting], preferred);
      isComplete = true;
      if (!timer) tryNext();
    });
    tryNext();
  });
}

/** The IP versions alternate, so that one which does not work costs one delay. */
function ordered(addresses: readonly string[], preferred: string | undefined): string[] {
  if (addresses.length < 2) return [...addresses];
  const rest = addresses.filter((address) => address !== preferred);
  const [v4, v6] = [rest.filter(isIPv4), rest.filter((address) => !isIPv4(address))];
  const mixed = rest.flatMap((_, at) => [v4[at] ?? [], v6[at] ?? []].flat());
  return rest.length < addresses.length ? [preferred as string, ...mixed] : mixed;
}
