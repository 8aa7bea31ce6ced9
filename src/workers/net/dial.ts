import type { Socket } from 'node:net';

/** Made once, since capturing a stack costs more than closing the socket. */
const ABORTED = new Error('the connection was closed while it was being opened');

/** An open socket, and what is known of the way it leads. */
export interface Link {
  readonly socket: Socket;
  /** The proxy that reads the requests. Through a tunnel there is none. */
  readonly proxy: URL | undefined;
  /** The server asked for a client certificate, and was given none. */
  readonly lacksCertificate: boolean;
}

/** The making of one connection, which can be ended at any stage. */
export class Dial {
  readonly #sockets: Socket[] = [];
  isAborted = false;

  adopt<Adopted extends Socket>(socket: Adopted): Adopted {
    this.#sockets.push(socket);
    // Whoever is dialling or reading hears an error too, and reports it. Between the two, nobody must die of it.
    return socket.on('error', () => undefined);
  }

  throwIfAborted(): void {
    if (this.isAborted) throw ABORTED;
  }

  abort(): void {
    this.isAborted = true;
    // With an error, so that whatever awaits a socket ends too.
    for (const socket of this.#sockets) socket.destroy(ABORTED);
  }
}
