import { once } from 'node:events';
import type { Response } from 'express';
import type { Timer } from '../base/index.js';
import type { ResultReader } from '../batches/index.js';
import type { ResultFormat } from './result-formats.js';
import type { ApiContext } from './route.js';

/** Sends a page only when the client has taken the last. Rejects, mid-response, if the stream cannot be completed. */
export async function streamResults(
  { settings, clock }: ApiContext,
  response: Response,
  reader: ResultReader,
  format: ResultFormat,
): Promise<void> {
  const hangUp = new AbortController();
  response.once('close', () => hangUp.abort());
  if (response.req.socket.destroyed) return;
  response.writeHead(200, {
    'content-type': format.contentType,
    'cache-control': 'no-store',
    'x-accel-buffering': 'no',
  });
  response.flushHeaders();
  if (format.opening) response.write(format.opening);

  const planHeartbeat = (): Timer =>
    clock.at(clock.now() + settings.heartbeatMs, () => {
      if (format.heartbeat && !response.writableNeedDrain) response.write(format.heartbeat);
      heartbeat = planHeartbeat();
    });
  let heartbeat = planHeartbeat();
  const write = (chunk: Uint8Array | string): void => void response.write(chunk);
  try {
    for await (const page of response.req.method === 'HEAD' ? [] : reader.pages(hangUp.signal)) {
      if (page.length === 0) continue;
      // A loop's variable would keep the last chunk alive while the next page is awaited.
      format.encode(page).forEach(write);
      if (response.writableNeedDrain) await once(response, 'drain', { signal: hangUp.signal });
    }
    response.end(format.closing?.(reader.resumesAfter));
  } finally {
    heartbeat.cancel();
  }
}
