// The entry point of a worker thread: a direct transport, driven by messages.
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { DirectTransport } from './direct-transport.js';
import { type Command, Outbox, type Report } from './thread-messages.js';
import type { ExchangeHandle, ExchangeResult, TransportSettings } from './transport.js';

const SOCKET_REPORT_MS = 250;

function serve(port: MessagePort, settings: TransportSettings): void {
  const transport = new DirectTransport(settings);
  const outbox = new Outbox<Report>(port);
  const running = new Map<number, ExchangeHandle>();

  function obey(command: Command): void {
    if (command.type === 'hold') {
      transport.holdLargeBodies(command.held);
      return;
    }
    if (command.type === 'hosts') {
      transport.setHosts(command.hosts);
      return;
    }
    const { id } = command;
    if (command.type === 'abort') {
      running.get(id)?.abort();
      running.delete(id);
      return;
    }
    const exchange = transport.send(command.request, command.wayOut, {
      onSent: () => outbox.add({ type: 'sent', id }),
      onProgress: (bytes, keptBytes) => outbox.add({ type: 'progress', id, bytes, keptBytes }),
      onStalled: (stalled) => outbox.add({ type: 'stalled', id, stalled }),
      onResult: (result) => {
        running.delete(id);
        outbox.add({ type: 'result', id, result }, detachBody(result));
      },
    });
    running.set(id, exchange);
  }

  port.on('message', (commands: Command[]) => commands.forEach(obey));
  let reported = 0;
  // The first report also says that the thread is ready.
  outbox.add({ type: 'sockets', open: reported });
  setInterval(() => {
    const open = transport.openSockets();
    if (open !== reported) outbox.add({ type: 'sockets', open });
    reported = open;
  }, SOCKET_REPORT_MS);
}

/** The body's memory, to be handed over. */
function detachBody({ response }: ExchangeResult): ArrayBuffer[] {
  const body = response?.body;
  if (!body) return [];
  body.json = withOwnMemory(body.json);
  if (body.compressed) body.compressed.bytes = new Uint8Array(body.compressed.bytes);
  return [body.json, body.compressed?.bytes].flatMap((bytes) => (bytes?.buffer as ArrayBuffer) ?? []);
}

/** Small buffers are cut from a pool that others are using, so they are copied out of it. */
function withOwnMemory(bytes: Uint8Array): Uint8Array {
  return bytes.buffer.byteLength <= Buffer.poolSize || bytes.length * 2 < bytes.buffer.byteLength
    ? new Uint8Array(bytes)
    : bytes;
}

serve(parentPort as MessagePort, workerData as TransportSettings);
