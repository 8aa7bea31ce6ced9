// Pauses are kept by the database's clock, since the nodes' clocks may differ.

import type { StoredPause } from '../store.js';
import { columnsOf } from './columns.js';
import type { Sql } from './database.js';

export function listPauses(sql: Sql, now: number): Promise<StoredPause[]> {
  return sql.query(
    'SELECT origin AS subject, $1::float8 + extract(epoch FROM until - now()) * 1000 AS "endsAt" FROM pauses WHERE until > now()',
    [now],
  );
}

export async function savePauses(sql: Sql, pauses: readonly StoredPause[], now: number): Promise<void> {
  await sql.query(
    `INSERT INTO pauses SELECT subject, now() + make_interval(secs => (ends_at - $1) / 1000)
     FROM unnest($2::text[], $3::float8[]) AS asked (subject, ends_at) ORDER BY 1
     ON CONFLICT (origin) DO UPDATE SET until = greatest(pauses.until, excluded.until)`,
    [now, ...columnsOf(pauses, 'subject', 'endsAt')],
  );
}
