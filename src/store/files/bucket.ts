import { open, rm } from 'node:fs/promises';
import type { Readable } from 'node:stream';
import { paginateListObjectsV2, S3, S3ServiceException } from '@aws-sdk/client-s3';
import { Upload } from '@aws-sdk/lib-storage';
import { Semaphore } from '../../base/index.js';
import { MiB, messageOf, Refusal } from '../../job/index.js';
import type { ByteRange, FileStore } from './file-store.js';

const PART_BYTES = 8 * MiB;
const MAX_PARTS = 10_000;
const UPLOADS_AT_ONCE = 8;
const TIMEOUTS = { connectionTimeout: 10_000, socketTimeout: 60_000 };

/** An S3-compatible bucket. The usual `AWS_*` variables say where it is, and who we are. */
// Not `Bucket`: tsc 7 would rename the requests' `Bucket` keys along with the class.
export class S3Bucket implements FileStore {
  readonly #client: S3;
  readonly #bucket: string;
  readonly #prefix: string;
  readonly #uploads = new Semaphore(UPLOADS_AT_ONCE);

  constructor(url: string, env: NodeJS.ProcessEnv) {
    const [bucket = '', ...path] = url.slice('s3://'.length).split('/').filter(Boolean);
    this.#bucket = bucket;
    this.#prefix = path.map((name) => `${name}/`).join('');
    this.#client = new S3({
      region: env.AWS_REGION ?? env.AWS_DEFAULT_REGION ?? (env.AWS_PROFILE ? undefined : 'us-east-1'),
      // Servers other than Amazon's seldom have a name for each bucket, or the newer checksums.
      forcePathStyle: Boolean(env.AWS_ENDPOINT_URL_S3 ?? env.AWS_ENDPOINT_URL),
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      requestHandler: TIMEOUTS,
    });
  }

  async check(): Promise<void> {
    await this.#client.listObjectsV2({ Bucket: this.#bucket, Prefix: this.#prefix, MaxKeys: 1 });
  }

  put(batch: string, name: string, path: string, signal: AbortSignal): Promise<void> {
    return this.#uploads.run(async () => {
      signal.throwIfAborted();
      const file = await open(path);
      const partSize = Math.max(PART_BYTES, Math.ceil((await file.stat()).size / MAX_PARTS));
      const body = file.createReadStream({ highWaterMark: MiB });
      const upload = new Upload({
        client: this.#client,
        params: { ...this.#objectOf(batch, name), Body: body },
        partSize,
        queueSize: 2,
      });
      const abort = (): void => void upload.abort();
      signal.addEventListener('abort', abort);
      try {
        await upload.done();
      } finally {
        signal.removeEventListener('abort', abort);
        body.destroy();
      }
      await rm(path, { force: true });
    });
  }

  async read(batch: string, name: string, range?: ByteRange): Promise<Readable | undefined> {
    const request = { ...this.#objectOf(batch, name), Range: range && `bytes=${range.start}-${range.end}` };
    return (await unless([404], this.#client.getObject(request)))?.Body as Readable | undefined;
  }

  async *list(batch: string): AsyncIterable<string[]> {
    const { Bucket, Key: Prefix } = this.#objectOf(batch, '');
    try {
      for await (const { Contents = [] } of paginateListObjectsV2(
        { client: this.#client },
        { Bucket, Prefix },
      ))
        yield Contents.map(({ Key = '' }) => Key.slice(Prefix.length));
    } catch (error) {
      unavailable(error);
    }
  }

  /** One by one, since servers disagree on the checksum that a request for many must carry. */
  async remove(batch: string, names: readonly string[]): Promise<void> {
    const deletes = new Semaphore(2 * UPLOADS_AT_ONCE);
    await Promise.all(
      names.map((name) => deletes.run(() => this.#client.deleteObject(this.#objectOf(batch, name)))),
    ).catch(unavailable);
  }

  async tidy(batch: string): Promise<void> {
    const { Bucket, Key: Prefix } = this.#objectOf(batch, '');
    // Where this is not offered or not allowed, a lifecycle rule has to do it.
    const broken = await unless([403, 501], this.#client.listMultipartUploads({ Bucket, Prefix }));
    for (const { Key, UploadId } of broken?.Uploads ?? [])
      await unless([404], this.#client.abortMultipartUpload({ Bucket, Key, UploadId }));
  }

  close(): void {
    this.#client.destroy();
  }

  #objectOf(batch: string, name: string): { Bucket: string; Key: string } {
    return { Bucket: this.#bucket, Key: `${this.#prefix}${batch}/${name}` };
  }
}

function unavailable(error: unknown): never {
  const message = `The bucket in store.files cannot be used (${messageOf(error)}). Try again shortly.`;
  throw new Refusal('store_unavailable', message, { cause: error });
}

function unless<Result>(statuses: readonly number[], work: Promise<Result>): Promise<Result | undefined> {
  return work.catch((error: unknown) => {
    if (error instanceof S3ServiceException && statuses.includes(error.$metadata.httpStatusCode ?? 0))
      return undefined;
    return unavailable(error);
  });
}
