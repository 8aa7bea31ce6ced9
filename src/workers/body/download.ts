// Streams a body to a file, as it was sent: a .tar.gz stays compressed, whatever its server labels it.

import { rmSync } from 'node:fs';
import { checkpointPathOf, codeOf, KiB, messageOf, type OriginResponse } from '../../job/index.js';
import { bodyTooLarge, checkDigest, ExchangeError } from '../exchange-error.js';
import { declaredLength } from '../http/response-headers.js';
import type { DownloadTarget, ExchangeRequest, ExchangeResult, Failure } from '../transport.js';
import { PartFile } from './part-file.js';
import {
  type Checkpoint,
  lengthIfContinued,
  mayResume,
  type Representation,
  readCheckpoint,
  representationOf,
  resourceOf,
} from './resumption.js';

const MAX_QUEUED_BYTES = 512 * KiB;
const CHECKPOINT_MS = 250;
const PROGRESS_MS = 20;
/** The ways in which servers refuse a range. */
const RANGE_REFUSALS = new Set([400, 412, 416, 501]);

export interface DownloadSink {
  onProgress(bytes: number, keptBytes: number | undefined): void;
  onStalled(stalled: boolean): void;
  /** More chunks are welcome, after `push` returned false. */
  onDrain(): void;
  onDownloaded(result: ExchangeResult): void;
}

export class Download {
  readonly #request: ExchangeRequest;
  readonly #target: DownloadTarget;
  readonly #sink: DownloadSink;
  /** What is on the disk from earlier requests, and later from this one. */
  #checkpoint: Checkpoint | undefined;
  #queue: Buffer[] = [];
  #queuedBytes = 0;
  #unreportedBytes = 0;
  #reportedAt = 0;
  /** How much of the file has been reported, if a later request could carry on from there. */
  #resumableBytes: number | undefined;
  #ending: 'complete' | 'aborted' | Failure | undefined;
  #wake: (() => void) | undefined;
  #checkpointing: { timer: NodeJS.Timeout; saved?: Promise<void> } | undefined;

  constructor(request: ExchangeRequest, target: DownloadTarget, sink: DownloadSink) {
    this.#request = request;
    this.#target = target;
    this.#sink = sink;
    this.#checkpoint = readCheckpoint(target.path, request);
  }

  /** Beneath the job's own. */
  get headers(): Record<string, string> {
    const checkpoint = this.#checkpoint;
    const asked = checkpoint
      ? { range: `bytes=${checkpoint.bytes}-`, 'if-range': checkpoint.validator }
      : this.#target.conditions;
    return { 'accept-encoding': 'identity', ...asked };
  }

  /** Returns whether the response is the file. Throws if it is of no use. */
  begin(response: OriginResponse): boolean {
    const { status, headers } = response;
    const isPartial =
      (status === 206 || (this.#checkpoint && RANGE_REFUSALS.has(status))) &&
      this.#request.headers.range === undefined;
    if (!isPartial && status >= 300) return false;
    const total = isPartial ? lengthIfContinued(headers, this.#checkpoint) : undefined;
    if (isPartial && total === undefined) {
      PartFile.remove(this.#target);
      throw new ExchangeError(
        'protocol',
        this.#checkpoint ? 'unprocessed' : 'permanent',
        'The server sent a range that was not asked for.',
      );
    }
    if ((total ?? declaredLength(headers) ?? 0) > this.#request.maxBodyBytes)
      throw bodyTooLarge(this.#request.maxBodyBytes);
    if (!isPartial) this.#checkpoint = undefined;
    // To the job it is one whole response, however many it took.
    const { 'content-range': range, ...others } = headers;
    const whole = isPartial
      ? { ...response, status: 200, headers: { ...others, 'content-length': String(total) } }
      : response;
    void this.#run(whole, total)
      .catch((error: unknown) => ({ failure: failureOfWriting(error) }))
      .then((result) => this.#ending !== 'aborted' && this.#sink.onDownloaded(result));
    return true;
  }

  /** Returns false to ask for a pause. */
  push(chunk: Buffer): boolean {
    const wasFull = this.#queuedBytes > MAX_QUEUED_BYTES;
    this.#queue.push(chunk);
    this.#queuedBytes += chunk.length;
    this.#unreportedBytes += chunk.length;
    if (performance.now() - this.#reportedAt > PROGRESS_MS) this.#report();
    this.#wake?.();
    const isFull = this.#queuedBytes > MAX_QUEUED_BYTES;
    if (isFull && !wasFull) this.#sink.onStalled(true);
    return !isFull;
  }

  /** With a failure, if the connection broke. */
  end(failure?: Failure): void {
    this.#report();
    this.#sink.onStalled(true);
    this.#ending ??= failure ?? 'complete';
    this.#wake?.();
  }

  close(): void {
    this.#ending = 'aborted';
    this.#wake?.();
  }

  #report(): void {
    if (this.#resumableBytes !== undefined) this.#resumableBytes += this.#unreportedBytes;
    this.#sink.onProgress(this.#unreportedBytes, this.#resumableBytes);
    this.#unreportedBytes = 0;
    this.#reportedAt = performance.now();
  }

  async #run(response: OriginResponse, total: number | undefined): Promise<ExchangeResult> {
    const offset = this.#checkpoint?.bytes ?? 0;
    const resumable =
      this.#checkpoint ?? (mayResume(this.#request) ? representationOf(response.headers) : undefined);
    if (resumable) this.#resumableBytes = offset;
    const file = await (offset > 0 ? PartFile.reopen(this.#target) : PartFile.create(this.#target));
    let isWhole = false;
    try {
      await file.adopt(offset);
      await this.#copyTo(file, resumable).finally(() => this.#stopCheckpointing());
      if (this.#ending === 'complete' && file.length === (total ?? file.length)) {
        const sha256 = await file.finish();
        if (this.#checkpoint) rmSync(checkpointPathOf(this.#target.path), { force: true });
        this.#checkpoint = undefined;
        // The join may be at fault, so a resumed download is worth one more try.
        checkDigest(sha256, this.#request.sha256, offset > 0 ? 'transient' : 'permanent');
        isWhole = true;
        return {
          response: { ...response, bytes: file.length, download: { path: this.#target.path, sha256 } },
        };
      }
      if (this.#ending !== 'aborted' && resumable) await this.#saveCheckpoint(file, resumable);
      const failure = typeof this.#ending === 'object' ? this.#ending : CUT_SHORT;
      return { response, failure: { ...failure, keptBytes: this.#checkpoint?.bytes } };
    } catch (error) {
      return { response, failure: failureOfWriting(error) };
    } finally {
      if (!isWhole && !this.#checkpoint) PartFile.remove(this.#target);
      await file.close();
    }
  }

  async #copyTo(file: PartFile, resumable: Representation | undefined): Promise<void> {
    while (this.#ending !== 'aborted' && (this.#queue.length > 0 || !this.#ending)) {
      if (this.#queue.length === 0) {
        await new Promise<void>((resolve) => {
          this.#wake = resolve;
        });
        continue;
      }
      const [chunks, bytes] = [this.#queue, this.#queuedBytes];
      if (file.length + bytes > this.#request.maxBodyBytes) throw bodyTooLarge(this.#request.maxBodyBytes);
      [this.#queue, this.#queuedBytes] = [[], 0];
      if (bytes > MAX_QUEUED_BYTES && !this.#ending) {
        this.#sink.onStalled(false);
        this.#sink.onDrain();
      }
      await file.append(chunks);
      if (resumable && !this.#checkpointing) this.#planCheckpoint(file, resumable);
    }
  }

  #planCheckpoint(file: PartFile, resumable: Representation): void {
    const timer = setTimeout(() => {
      if (this.#ending) return;
      const saved = this.#saveCheckpoint(file, resumable).then(
        () => {
          if (file.length > (this.#checkpoint?.bytes ?? 0) && !this.#ending)
            this.#planCheckpoint(file, resumable);
          else this.#checkpointing = undefined;
        },
        (error: unknown) => this.end(failureOfWriting(error)),
      );
      this.#checkpointing = { timer, saved };
    }, CHECKPOINT_MS);
    this.#checkpointing = { timer };
  }

  async #stopCheckpointing(): Promise<void> {
    await this.#checkpointing?.saved;
    clearTimeout(this.#checkpointing?.timer);
  }

  async #saveCheckpoint(file: PartFile, resumable: Representation): Promise<void> {
    if (file.length === 0) return;
    const checkpoint = { ...resumable, resource: resourceOf(this.#request), bytes: file.length };
    await file.saveCheckpoint(checkpoint);
    this.#checkpoint = checkpoint;
  }
}

const CUT_SHORT: Failure = {
  code: 'reset',
  fault: 'transient',
  message: 'The server sent only a part of the file.',
};

function failureOfWriting(error: unknown): Failure {
  if (error instanceof ExchangeError) return error.failure;
  const message = `The file could not be written: ${messageOf(error)}.`;
  return codeOf(error) === 'EFBIG'
    ? { code: 'body_too_large', fault: 'permanent', message }
    : { code: 'interrupted', fault: 'storage', message };
}
