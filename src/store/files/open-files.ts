import { join, resolve } from 'node:path';
import { messageOf } from '../../job/index.js';
import type { FileStore } from './file-store.js';
import { Folder } from './folder.js';

export interface OpenFiles {
  store: FileStore;
  /** For downloads under way. Beside the finished ones if those are in a folder, so that a rename keeps them. */
  partialFolder: string;
}

/** The S3 client is only loaded if it is used. */
export async function openFiles({ data, files }: { data: string; files?: string }): Promise<OpenFiles> {
  if (!files?.startsWith('s3://')) {
    const root = resolve(files ?? join(data, 'files'));
    return { store: new Folder(root), partialFolder: join(root, 'partial') };
  }
  const { S3Bucket } = await import('./bucket.js');
  const store = new S3Bucket(files, process.env);
  await store.check().catch((error: unknown) => {
    throw new Error(
      `The bucket in store.files cannot be used (${messageOf(error)}). Check its name and the AWS_* variables.`,
      { cause: error },
    );
  });
  return { store, partialFolder: resolve(data, 'partial') };
}
