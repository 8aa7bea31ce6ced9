// Collects a body. Most are small and prompt: those are gathered and decompressed in one call. The
// rest become a stream, which is checked against the cap as it inflates and waits for memory.
import { PassThrough } from 'node:stream';
import { type CompressedBody, KiB } from '../../job/index.js';
import { bodyTooLarge } from '../exchange-error.js';
import type { BodyBudget, Claim } from './body-budget.js';
import { type Coding, decompressStream, decompressWhole } from './decompress.js';

/** A body up to this size needs no claim on the budget: the number of slots bounds them. */
const SMALL_BODY_BYTES = 512 * KiB;
/** Compressed bytes do not sit unexamined for longer than this, in case they inflate past the cap. */
const GATHER_MS = 100;
/** Most bodies come in no more pieces than this, and are never copied. */
const FEW_PIECES = 16;
/** Each piece is an object, however short. A stream joins those that arrive together. */
const MAX_GATHERED_PIECES = 1024;
/** A smaller saving on disk does not pay for decompressing again whenever the result is read back. */
const MIN_SAVED_BYTES = 8 * KiB;

export interface BodyPlan {
  codings: readonly Coding[];
  maxBytes: number;
  /** The length as sent, if the headers give it. */
  contentLength: number | undefined;
  keep: boolean;
  /** A larger body is cut at `maxBytes`. */
  keepsStart: boolean;
}

export interface BodySink {
  /** `body` is empty if the plan was not to keep it. There is no `length` if it was cut short. */
  onBody(body: Buffer, length: number | undefined, compressed?: CompressedBody): void;
  onError(error: unknown): void;
  onStalled(stalled: boolean): void;
  /** More chunks are welcome, after `push` returned false. */
  onDrain(): void;
}

export class BodyReader {
  readonly #plan: BodyPlan;
  readonly #budget: BodyBudget;
  readonly #sink: BodySink;
  #gathered: Buffer[] = [];
  #gatheredBytes = 0;
  #pieces = 0;
  #gatherTimer: NodeJS.Timeout | undefined;
  #stream: PassThrough | undefined;
  #claim: Claim | undefined;
  #closed = false;

  constructor(plan: BodyPlan, budget: BodyBudget, sink: BodySink) {
    this.#plan = plan;
    this.#budget = budget;
    this.#sink = sink;
  }

  /** Returns false to ask for a pause. */
  push(piece: Buffer): boolean {
    // A piece keeps alive the whole read that it was cut from, which chunk extensions can pad out.
    const isSliver = ++this.#pieces > FEW_PIECES && piece.length * 2 < piece.buffer.byteLength;
    const chunk = isSliver ? Buffer.from(piece) : piece;
    if (this.#stream) return chunk.length === 0 || this.#stream.write(chunk);
    this.#gathered.push(chunk);
    this.#gatheredBytes += chunk.length;
    const isLarge = this.#gatheredBytes > Math.min(SMALL_BODY_BYTES, this.#plan.maxBytes);
    if (isLarge || this.#pieces > MAX_GATHERED_PIECES) this.#startStream();
    else if (this.#plan.codings.length > 0 && this.#gatheredBytes !== this.#plan.contentLength) {
      this.#gatherTimer ??= setTimeout(() => this.#startStream(), GATHER_MS);
    }
    return true;
  }

  /** Throws an ExchangeError if the body cannot be decompressed. */
  end(): void {
    if (!this.#stream) {
      const { codings, maxBytes } = this.#plan;
      const sent =
        this.#gathered.length === 1 ? (this.#gathered[0] as Buffer) : Buffer.concat(this.#gathered);
      const plain = sent.length === 0 || codings.length === 0;
      const body = plain ? sent : decompressWhole(sent, codings, Math.min(SMALL_BODY_BYTES, maxBytes));
      if (body) {
        this.#sink.onBody(body, body.length, worthStoring(sent, codings, body));
        return;
      }
    }
    (this.#stream ?? this.#startStream()).end();
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#gatherTimer);
    this.#stream?.destroy();
    if (this.#claim) this.#budget.release(this.#claim);
  }

  #startStream(): PassThrough {
    clearTimeout(this.#gatherTimer);
    const stream = new PassThrough({ highWaterMark: 64 * KiB }).on('drain', () => this.#sink.onDrain());
    this.#stream = stream;
    for (const chunk of this.#gathered.splice(0)) stream.write(chunk);
    this.#consume(stream).catch((error: unknown) => {
      if (!this.#closed) this.#sink.onError(error);
    });
    return stream;
  }

  async #consume(stream: PassThrough): Promise<void> {
    const { codings, maxBytes, keep, keepsStart } = this.#plan;
    // Pages that are never written to take no memory, so room for the largest body costs less than joining its pieces.
    let body: Buffer = Buffer.allocUnsafe(keep ? Math.min(SMALL_BODY_BYTES, maxBytes) : 0);
    let [length, isCut] = [0, false];
    for await (const chunk of decompressStream(stream, codings, maxBytes)) {
      if (this.#closed) return;
      const end = length + chunk.length;
      if (end > maxBytes && !keepsStart) throw bodyTooLarge(maxBytes);
      if (keep && end > body.length && body.length < maxBytes)
        body = await this.#enlarge(body.subarray(0, length));
      if (keep) chunk.copy(body, length);
      length = Math.min(end, maxBytes);
      isCut = end > maxBytes;
      if (isCut) break;
    }
    if (!this.#closed) this.#sink.onBody(body.subarray(0, length), isCut ? undefined : length);
  }

  /** Waits for room for all that the body could come to. */
  async #enlarge(start: Buffer): Promise<Buffer> {
    const { codings, contentLength, maxBytes } = this.#plan;
    const bytes = Math.min(maxBytes, codings.length === 0 ? (contentLength ?? maxBytes) : maxBytes);
    this.#sink.onStalled(true);
    await new Promise<void>((onGranted) => {
      this.#claim = { bytes, onGranted };
      this.#budget.request(this.#claim);
    });
    if (!this.#closed) this.#sink.onStalled(false);
    const body = Buffer.allocUnsafe(bytes);
    start.copy(body);
    return body;
  }
}

function worthStoring(sent: Buffer, codings: readonly Coding[], body: Buffer): CompressedBody | undefined {
  const [coding] = codings;
  const savesEnough = codings.length === 1 && body.length - sent.length >= MIN_SAVED_BYTES;
  return savesEnough && (coding === 'gzip' || coding === 'br') ? { coding, bytes: sent } : undefined;
}
