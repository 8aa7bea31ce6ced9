// What earlier releases stored and offered, as `npm run freeze` recorded it.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import pg from 'pg';
import { runSql } from '../../scripts/lib/postgres.js';
import { folder, newStore } from './yard.js';

const ROOT = 'test/compatibility';
export const RELEASES = readdirSync(ROOT).filter((name) => name.startsWith('release-'));

export const frozenPath = (release, name) => join(ROOT, release, name);
const unzip = (release, name) => gunzipSync(readFileSync(frozenPath(release, name)));
export const frozenJson = (release, name) => JSON.parse(unzip(release, `${name}.json.gz`).toString());

/** The `store` settings for a copy of the release's store. */
export async function frozenStore(release, kind) {
  if (kind === 'sqlite') {
    const data = folder();
    for (const name of readdirSync(join(ROOT, release)).filter((name) => name.startsWith('fetchyard.db')))
      writeFileSync(join(data, name.replace(/\.gz$/, '')), unzip(release, name));
    return { data };
  }
  const store = await newStore(kind);
  const inserts = Object.entries(frozenJson(release, 'postgres-rows')).map(
    ([table, rows]) => `INSERT INTO ${table} OVERRIDING SYSTEM VALUE
      SELECT * FROM json_populate_recordset(NULL::${table}, ${pg.escapeLiteral(JSON.stringify(rows))});`,
  );
  await runSql(
    store.databaseUrl,
    `${readFileSync(frozenPath(release, 'postgres-schema.sql'))} ${inserts.join('')}
     UPDATE nodes SET expires_at = now() - interval '1 hour';
     SELECT setval('batches_key_seq', 1000), setval('parcels_id_seq', 1000)`,
  );
  return store;
}
