import { once } from 'node:events';
import { createServer, IncomingMessage, type Server, ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Express, Request, Response } from 'express';
import type { ReplyChannel } from '../balancer/index.js';
import { LinkedQueue, Place } from '../base/index.js';
import { codeOf, KiB, messageOf } from '../job/index.js';
import { createApp } from './app.js';
import { cutShort } from './problems.js';
import type { ApiContext } from './route.js';

/** Longer than the minute for which load balancers keep an idle connection, so that they close it first. */
const KEEP_ALIVE_MS = 65_000;
const BACKLOG = 4096;
/** At the very end of a shutdown, for the answers that are already written to leave. */
const FLUSH_MS = 250;

export class ApiServer {
  readonly #context: ApiContext;
  readonly #server: Server;
  readonly #waiting = new Set<ReplyChannel>();
  /** Not a Set, whose discarded tables would keep every finished response from being collected young. */
  readonly #open = new LinkedQueue<Response>();
  #onIdle: (() => void) | undefined;

  constructor(context: ApiContext) {
    const app = createApp(context, this.#waiting);
    const { stallTimeoutMs } = context.settings;
    const options = {
      ...classesFor(app),
      // A template travels in the query.
      maxHeaderSize: 128 * KiB,
      keepAliveTimeout: KEEP_ALIVE_MS,
      headersTimeout: stallTimeoutMs,
      connectionsCheckingInterval: Math.ceil(stallTimeoutMs / 4),
      // A large upload may take long. It is timed from one chunk to the next instead.
      requestTimeout: 0,
    };
    this.#context = context;
    this.#server = createServer(options, (request, response) => {
      this.#track(request as Request, response as Response);
      app(request, response);
    });
  }

  /** Returns the URL that it listens on. */
  async listen(): Promise<string> {
    const { listen, port } = this.#context.settings;
    try {
      await once(this.#server.listen({ host: listen, port, backlog: BACKLOG }), 'listening');
    } catch (error) {
      const reason = codeOf(error) === 'EADDRINUSE' ? 'another program is using that port' : messageOf(error);
      throw new Error(
        `Cannot listen on ${listen}:${port}: ${reason}. Choose another with --port or --listen.`,
      );
    }
    this.#server.on('error', this.#context.onError);
    const bound = this.#server.address() as AddressInfo;
    return `http://${bound.family === 'IPv6' ? `[${bound.address}]` : bound.address}:${bound.port}`;
  }

  /** Callers who still wait get a 503, and streams that are still open are cut. */
  async close(): Promise<void> {
    for (const reply of this.#waiting) reply.cancel();
    const closed = new Promise((resolve) => this.#server.close(resolve));
    if (this.#open.size > 0) {
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, FLUSH_MS);
        this.#onIdle = () => resolve(clearTimeout(timer));
      });
    }
    for (const response of [...this.#open]) cutShort(response);
    this.#server.closeAllConnections();
    await closed;
  }

  #track(request: Request, response: Response): void {
    const { clock, metrics } = this.#context;
    const startedAt = clock.now();
    const place = new Place(response);
    this.#open.push(place);
    response.setHeader('x-content-type-options', 'nosniff');
    response.on('close', () => {
      place.leave();
      // 499 is the custom for a client that left before its answer.
      const status = response.headersSent ? response.statusCode : 499;
      metrics.requestAnswered(
        request.route?.path ?? 'other',
        request.method,
        status,
        clock.now() - startedAt,
      );
      if (this.#open.size === 0) this.#onIdle?.();
    });
  }
}

/**
 * Express gives each request and response a new prototype, which makes every later use of them
 * slow. Made from these classes they have that prototype already, and the change does nothing.
 */
function classesFor(app: Express): {
  IncomingMessage: typeof IncomingMessage;
  ServerResponse: typeof ServerResponse;
} {
  class AppRequest extends IncomingMessage {}
  class AppResponse<Incoming extends IncomingMessage = IncomingMessage> extends ServerResponse<Incoming> {}
  app.request = Object.setPrototypeOf(AppRequest.prototype, app.request);
  app.response = Object.setPrototypeOf(AppResponse.prototype, app.response);
  return { IncomingMessage: AppRequest, ServerResponse: AppResponse };
}
