import { pipeline } from 'node:stream/promises';
import type { Response } from 'express';
import { pack } from 'tar-stream';
import type { ResultReader } from '../batches/index.js';
import { headOfLine } from '../job/index.js';
import { ArchiveNames } from './archive-names.js';
import type { ApiContext } from './route.js';
import { Spool } from './spool.js';

const MANIFEST = 'manifest.ndjson';

/** Sends a batch's files as a tar, and last a manifest of its results. Rejects, mid-response, if that cannot be completed. */
export async function sendArchive(
  { batches }: ApiContext,
  response: Response,
  id: string,
  reader: ResultReader,
): Promise<void> {
  const [archive, manifest, hangUp] = [pack(), new Spool(), new AbortController()];
  const names = new ArchiveNames();
  names.take(MANIFEST, '');
  const add = async (name: string, size: number, content: AsyncIterable<Buffer>): Promise<void> =>
    pipeline(content, archive.entry({ name, size }) as unknown as NodeJS.WritableStream, {
      signal: hangUp.signal,
    });

  async function fill(): Promise<void> {
    for await (const page of reader.pages(hangUp.signal)) {
      for (const { seq, line } of page) {
        const { body, bodyEncoding, ...result } = headOfLine(line);
        if (result.file !== undefined) {
          result.file = names.take(result.file, String(result.index));
          const file = await batches.openFile(id, result);
          await add(result.file, result.bytes ?? 0, file).finally(() => file.destroy());
        }
        manifest.add({ seq, ...result });
      }
      await manifest.settle();
    }
    await add(MANIFEST, manifest.bytes, manifest.read());
    archive.finalize();
  }

  response.once('close', () => hangUp.abort());
  response.attachment(`${id}.tar`).writeHead(200, { 'cache-control': 'no-store', 'x-accel-buffering': 'no' });
  if (response.req.method === 'HEAD') return void response.end();
  response.flushHeaders();
  try {
    await Promise.all([fill(), pipeline(archive as unknown as NodeJS.ReadableStream, response)]);
  } finally {
    hangUp.abort();
    await manifest.close();
  }
}
