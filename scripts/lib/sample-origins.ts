import { createServer, type RequestListener } from 'node:http';
import { type Listening, listen } from './listen.js';

const THROTTLED_PER_SECOND = 20;

export type SampleOrigins = Record<'fast' | 'slow' | 'flaky' | 'throttling', Listening>;

/** Four sites on loopback, each with one habit. */
export async function startSampleOrigins(): Promise<SampleOrigins> {
  const answer: RequestListener = (request, response) => {
    const status = request.url?.includes('missing') ? 404 : 200;
    response
      .writeHead(status, { 'content-type': 'application/json' })
      .end(JSON.stringify({ path: request.url }));
  };
  const after =
    (minMs: number, maxMs: number): RequestListener =>
    (request, response) => {
      const timer = setTimeout(answer, minMs + Math.random() * (maxMs - minMs), request, response);
      response.on('close', () => clearTimeout(timer));
    };
  const flaky: RequestListener = (request, response) => {
    const luck = Math.random();
    if (luck < 0.08) request.socket.destroy();
    else if (luck < 0.25) response.writeHead(502).end();
    else after(20, 120)(request, response);
  };
  let second = { start: 0, requests: 0 };
  const throttling: RequestListener = (request, response) => {
    if (performance.now() - second.start > 1000) second = { start: performance.now(), requests: 0 };
    if (++second.requests > THROTTLED_PER_SECOND) response.writeHead(429, { 'retry-after': '1' }).end();
    else answer(request, response);
  };
  return {
    fast: await listen(createServer(after(2, 20))),
    slow: await listen(createServer(after(600, 1200))),
    flaky: await listen(createServer(flaky)),
    throttling: await listen(createServer(throttling)),
  };
}
