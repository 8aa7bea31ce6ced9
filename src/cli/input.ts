import { createHash } from 'node:crypto';
import { createReadStream, createWriteStream } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { codeOf, messageOf } from '../job/index.js';

export async function openInput(file: string | undefined): Promise<Readable> {
  if (file === undefined) {
    if (process.stdin.isTTY)
      throw new Error('Name a file of URLs, or pipe one in: cat urls.txt | fetchyard fetch');
    return process.stdin;
  }
  try {
    const handle = await open(file);
    if (!(await handle.stat()).isDirectory()) return handle.createReadStream();
    await handle.close();
    throw new Error('it is a folder');
  } catch (error) {
    const hint = /^https?:/i.test(file) ? ` To fetch one URL: echo '${file}' | fetchyard fetch` : '';
    throw new Error(
      `Cannot read ${file}: ${codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error)}.${hint}`,
    );
  }
}

/** Names a run by its list and options, so that the same command finds its batch again. A pipe reads once, hence the copy. */
export async function identify(
  input: Readable,
  options: object,
  scratch: string,
  signal: AbortSignal,
): Promise<{ key: string; input: Readable }> {
  const digest = createHash('sha256').update(JSON.stringify(options));
  const copy = join(scratch, 'input');
  await pipeline(
    input.on('data', (chunk) => digest.update(chunk)),
    createWriteStream(copy),
    { signal },
  );
  return { key: `fetch ${digest.digest('hex')}`, input: createReadStream(copy) };
}
