// An S3 server from the s3rver package, in a process of its own.
import { createRequire } from 'node:module';
import { freePort } from './listen.js';
import { Child, scratchFolder } from './processes.js';

export interface S3Server {
  /** For `store.files`. */
  url: string;
  env: Record<string, string>;
  folder: string;
  close(): Promise<void>;
}

export async function startS3(): Promise<S3Server> {
  const [folder, port] = [scratchFolder(), await freePort()];
  const script = createRequire(import.meta.url).resolve('s3rver/bin/s3rver.js');
  const flags = [
    '-d',
    folder.path,
    '-a',
    '127.0.0.1',
    '-p',
    String(port),
    '--silent',
    '--configure-bucket',
    'files',
  ];
  // It makes its page tokens with DES.
  const server = new Child([process.execPath, '--openssl-legacy-provider', script, ...flags]);
  await server.until('the S3 server listens', () => server.stdout.includes('listening'));
  return {
    url: 's3://files',
    env: {
      AWS_ENDPOINT_URL: `http://127.0.0.1:${port}`,
      AWS_ACCESS_KEY_ID: 'S3RVER',
      AWS_SECRET_ACCESS_KEY: 'S3RVER',
      AWS_EC2_METADATA_DISABLED: 'true',
    },
    folder: folder.path,
    close: () => server.stop('SIGKILL').then(folder.remove),
  };
}
