import { once } from 'node:events';
import type { Response } from 'express';
import type { Timer } from '../balancer/clock.js';
import type { ResultLine, ResultReader } from '../batches/result-reader.js';
import { CSV_HEADER, csvRows } from '../job/csv.js';
import type { ApiContext } from './route.js';

export interface ResultFormat {
  contentType: string;
  opening?: string;
  /** Sent while there is nothing else to send, so that proxies keep the connection. */
  heartbeat?: string;
  closing?: string;
  encode(results: ResultLine[]): Buffer | string;
}

export const FORMATS = {
  ndjson: {
    contentType: 'application/x-ndjson',
    heartbeat: '\n',
    encode: (results) => joinLines(results, (seq) => `{"seq":${seq},`, ''),
  },
  sse: {
    contentType: 'text/event-stream',
    heartbeat: ':\n\n',
    closing: 'event: end\ndata: {}\n\n',
    encode: (results) => joinLines(results, (seq) => `id: ${seq}\ndata: {"seq":${seq},`, '\n'),
  },
  csv: {
    contentType: 'text/csv; charset=utf-8',
    opening: CSV_HEADER,
    encode: (results) => csvRows(results.map(({ seq, line }) => ({ seq, ...JSON.parse(line.toString()) }))),
  },
} satisfies Record<string, ResultFormat>;

/** Each stored line, with its opening brace replaced by a prefix. */
function joinLines(results: ResultLine[], prefixOf: (seq: number) => string, suffix: string): Buffer {
  const longestPrefix = prefixOf(Number.MAX_SAFE_INTEGER).length + suffix.length;
  const page = Buffer.allocUnsafe(
    results.reduce((bytes, { line }) => bytes + line.length + longestPrefix, 0),
  );
  let end = 0;
  for (const { seq, line } of results) {
    const prefix = prefixOf(seq);
    // The line goes in first, one byte early, so that the prefix covers its brace.
    page.set(line, end + prefix.length - 1);
    end += page.write(prefix, end, 'latin1') + line.length - 1;
    if (suffix) end += page.write(suffix, end, 'latin1');
  }
  return page.subarray(0, end);
}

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
  try {
    for await (const page of response.req.method === 'HEAD' ? [] : reader.pages(hangUp.signal)) {
      if (page.length > 0 && !response.write(format.encode(page)))
        await once(response, 'drain', { signal: hangUp.signal });
    }
    response.end(format.closing);
  } finally {
    heartbeat.cancel();
  }
}
