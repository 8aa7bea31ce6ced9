import { once } from 'node:events';
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';

export interface Listening {
  port: number;
  host: string;
  url: string;
  /** Those that are open. */
  sockets: Set<Socket>;
  close(): Promise<void>;
}

/** Starts any kind of server on loopback. */
export async function listen(server: Server, port = 0, address = '127.0.0.1'): Promise<Listening> {
  const sockets = new Set<Socket>();
  server.on('connection', (socket) => {
    sockets.add(socket);
    // Clients here hang up on purpose.
    socket.on('error', () => socket.destroy()).on('close', () => sockets.delete(socket));
  });
  await once(server.listen({ port, host: address, backlog: 4096 }), 'listening');
  const bound = (server.address() as AddressInfo).port;
  const host = `${address.includes(':') ? `[${address}]` : address}:${bound}`;
  async function close(): Promise<void> {
    const closed = new Promise((resolve) => server.close(resolve));
    for (const socket of sockets) socket.destroy();
    await closed;
  }
  return { port: bound, host, url: `http://${host}`, sockets, close };
}

/** A port stays free until its server starts, so it could be drawn twice. */
const handedOut = new Set<number>();

/** A port for a server that must keep it across restarts: below the range from which the system hands them out. */
export async function freePort(): Promise<number> {
  for (;;) {
    const port = 11_000 + Math.floor(Math.random() * 20_000);
    if (handedOut.has(port)) continue;
    handedOut.add(port);
    try {
      await (await listen(createServer(), port)).close();
      return port;
    } catch (error) {
      if (Reflect.get(Object(error), 'code') !== 'EADDRINUSE') throw error;
    }
  }
}
