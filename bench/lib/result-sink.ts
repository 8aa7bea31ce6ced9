// Reads a result stream at the least cost, since it shares a core with the origin: the socket
// writes into memory that is already mapped, and HTTP and JSON are parsed after the clock stops.
import { once } from 'node:events';
import { connect } from 'node:net';

const READ_BYTES = 1 << 20;

let memory = Buffer.alloc(0);

/** POSTs a list. The results are good until the next call. */
export async function postAndRead<Result>(
  url: URL,
  list: Buffer,
  maxBytes: number,
): Promise<{ tookMs: number; results: Iterable<Result> }> {
  if (memory.length < maxBytes + READ_BYTES) memory = Buffer.allocUnsafeSlow(maxBytes + READ_BYTES).fill(1);
  let length = 0;
  const startedAt = performance.now();
  const socket = connect({
    host: url.hostname,
    port: Number(url.port),
    onread: {
      buffer: () => memory.subarray(length, length + READ_BYTES),
      callback: (bytes) => {
        length += bytes;
        if (length > maxBytes) socket.destroy(new Error('The results are larger than expected.'));
        return true;
      },
    },
  });
  socket.write(`POST ${url.pathname}${url.search} HTTP/1.1\r\nhost: ${url.host}\r\n`);
  socket.write(`connection: close\r\ncontent-length: ${list.length}\r\n\r\n`);
  socket.write(list);
  await once(socket, 'end');
  const tookMs = performance.now() - startedAt;
  const body = unchunk(memory.subarray(0, length));
  return { tookMs, results: { [Symbol.iterator]: () => linesOf<Result>(body) } };
}

/** Moves the body to the front, without its framing. */
function unchunk(response: Buffer): Buffer {
  if (response.toString('latin1', 9, 12) !== '200') throw new Error(response.toString('utf8', 0, 1000));
  let length = 0;
  for (let at = response.indexOf('\r\n\r\n') + 4; ; ) {
    const [written = ''] = response.toString('latin1', at, at + 12).split('\r\n');
    const size = Number.parseInt(written, 16);
    if (size === 0) return response.subarray(0, length);
    if (Number.isNaN(size)) throw new Error('The result stream was cut short.');
    const start = at + written.length + 2;
    length += response.copy(response, length, start, start + size);
    at = start + size + 2;
  }
}

function* linesOf<Result>(body: Buffer): Iterator<Result> {
  for (let rest = body; rest.length > 0; ) {
    const end = rest.indexOf('\n');
    if (end < 0) throw new Error('The last result has no end.');
    if (end > 0) yield JSON.parse(rest.toString('utf8', 0, end));
    rest = rest.subarray(end + 1);
  }
}
