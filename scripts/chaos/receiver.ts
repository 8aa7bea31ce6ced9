import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import type { JobResult } from '../../src/client/public.js';
import { type Listening, listen } from '../lib/listen.js';

/** Takes pushed results. One may come again, but none may be skipped or changed. */
export class Receiver {
  readonly #taken: string[] = [];
  readonly #faults: string[] = [];
  #server: Listening | undefined;

  async start(): Promise<string> {
    const server = createServer((request, response) => {
      json(request).then(
        (message) => {
          for (const result of (message as { results: JobResult[] }).results) this.#take(result);
          response.end();
        },
        // Its sender was killed, and the next will send it again.
        () => response.destroy(),
      );
    });
    this.#server = await listen(server);
    return this.#server.url;
  }

  faultsAgainst(results: readonly JobResult[]): string[] {
    const wrong = results.filter((result, at) => JSON.stringify(result) !== this.#taken[at]);
    return [...this.#faults, ...wrong.map(({ seq }) => `result ${seq} was not pushed as it is stored`)];
  }

  async close(): Promise<void> {
    await this.#server?.close();
  }

  #take(result: JobResult): void {
    const at = (result.seq as number) - 1;
    if (at > this.#taken.length) this.#faults.push(`result ${result.seq} was pushed out of order`);
    this.#taken[at] = JSON.stringify(result);
  }
}
