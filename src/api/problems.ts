// Errors as RFC 9457 problem documents.
import { STATUS_CODES } from 'node:http';
import type { ErrorRequestHandler, Request, Response } from 'express';
import { invalidInput, Refusal, type RefusalCode } from '../job/index.js';
import type { ApiContext } from './route.js';

/** How long a refused upload may go on arriving. Closing on unread bytes could lose the refusal to a reset. */
const LINGER_MS = 2000;

const STATUSES: Record<RefusalCode, number> = {
  invalid_input: 400,
  unauthorized: 401,
  forbidden: 403,
  not_found: 404,
  method_not_allowed: 405,
  request_timeout: 408,
  conflict: 409,
  idempotency_conflict: 409,
  too_large: 413,
  unsupported_encoding: 415,
  queue_full: 429,
  too_many_callers: 429,
  draining: 503,
  store_unavailable: 503,
  store_full: 507,
};

const RETRY_AFTER_SECONDS: Partial<Record<RefusalCode, number>> = {
  queue_full: 10,
  too_many_callers: 1,
  draining: 5,
  store_unavailable: 2,
  store_full: 30,
};

export function problemHandler(context: ApiContext): ErrorRequestHandler {
  return (error, request, response, _next) => sendProblem(context, request, response, error);
}

export function sendProblem(context: ApiContext, request: Request, response: Response, error: unknown): void {
  // The router throws this for a path that is not valid percent-encoding.
  const known =
    error instanceof URIError ? invalidInput('The path is not valid percent-encoded text.') : error;
  const refusal = known instanceof Refusal ? known : undefined;
  // With the client gone, the error is that of its leaving.
  if (request.socket.destroyed) return;
  if (!refusal) context.onError(error);
  if (response.headersSent) {
    cutShort(response);
    return;
  }
  if (refusal) context.metrics.rejected(refusal.code);
  const status = refusal ? STATUSES[refusal.code] : 500;
  const retryAfter = refusal && RETRY_AFTER_SECONDS[refusal.code];
  if (retryAfter) response.setHeader('retry-after', retryAfter);
  if (status === 401) response.setHeader('www-authenticate', 'Bearer');
  if (status === 408) response.setHeader('connection', 'close');
  const detail =
    refusal?.message ?? "Something went wrong in Fetchyard itself. The server's log has the cause.";
  const problem = {
    type: 'about:blank',
    title: STATUS_CODES[status],
    status,
    code: refusal?.code ?? 'internal',
    detail,
  };
  response
    .status(status)
    .setHeader('content-type', 'application/problem+json')
    .end(`${JSON.stringify(problem)}\n`);
  if (!request.complete) linger(request);
}

/** Ends a response so that no client can take it for a complete one. */
export function cutShort(response: Response): void {
  // Without chunks, as for HTTP/1.0, an orderly close is how a body ends.
  if (!response.chunkedEncoding && response.socket?.destroyed === false) response.socket.resetAndDestroy();
  response.destroy();
}

function linger(request: Request): void {
  const timer = setTimeout(() => request.socket.destroy(), LINGER_MS).unref();
  request.once('close', () => clearTimeout(timer));
  request.removeAllListeners('readable').removeAllListeners('data').resume();
}
