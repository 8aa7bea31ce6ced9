import { execSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createAuthority } from '../../scripts/lib/certificates.js';
import { startPostgres } from '../../scripts/lib/postgres.js';
import { scratchFolder } from '../../scripts/lib/processes.js';

export default async function setup(project) {
  // Child processes and worker threads run the compiled code.
  execSync('npm run --silent build', { stdio: 'inherit' });
  const folder = scratchFolder();
  const authority = await createAuthority();
  process.env.NODE_EXTRA_CA_CERTS = join(folder.path, 'authority.pem');
  writeFileSync(process.env.NODE_EXTRA_CA_CERTS, authority.cert);
  const postgres = await startPostgres();
  project.provide('authority', authority);
  project.provide('postgresUrl', postgres.url);
  return () => postgres.close().finally(folder.remove);
}
