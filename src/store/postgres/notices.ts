import type { Notice } from '../cluster.js';
import type { Database } from './database.js';

export const CHANNEL = 'fetchyard';

/** Passes notices between nodes with LISTEN and NOTIFY. Those made while one is on its way go together. */
export class Notices {
  readonly #db: Database;
  readonly #sender: string;
  readonly #onNotice: (notice: Notice) => void;
  readonly #onError: (error: unknown) => void;
  readonly #outgoing = new Map<string, Notice>();
  #sending: Promise<void> | undefined;

  constructor(
    db: Database,
    sender: string,
    onNotice: (notice: Notice) => void,
    onError: (error: unknown) => void,
  ) {
    this.#db = db;
    this.#sender = sender;
    this.#onNotice = onNotice;
    this.#onError = onError;
  }

  hear(payload: string): void {
    const [sender, json = ''] = payload.split('\n');
    try {
      if (sender !== this.#sender && json.startsWith('{')) this.#onNotice(JSON.parse(json));
    } catch (error) {
      // Any program can use the channel, and a throw in the driver's listener would end the process.
      this.#onError(error);
    }
  }

  send(notice: Notice): void {
    const subject = notice.type === 'pause' ? notice.origin : JSON.stringify(notice);
    const earlier = this.#outgoing.get(subject);
    if (earlier?.type === 'pause' && notice.type === 'pause' && earlier.pauseMs > notice.pauseMs) return;
    this.#outgoing.set(subject, notice);
    this.#sending ??= this.#flush();
  }

  async close(): Promise<void> {
    await this.#sending;
  }

  async #flush(): Promise<void> {
    while (this.#outgoing.size > 0) {
      const notices = [...this.#outgoing.values()].map((notice) => JSON.stringify(notice));
      this.#outgoing.clear();
      const notify = `SELECT pg_notify('${CHANNEL}', $1 || notice) FROM unnest($2::text[]) AS notice`;
      await this.#db.query(notify, [`${this.#sender}\n`, notices]).catch(this.#onError);
    }
    this.#sending = undefined;
  }
}
