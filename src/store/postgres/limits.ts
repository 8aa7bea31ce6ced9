// Shared limits change by compare-and-swap. No lock is held from one statement to the next, so a
// node that freezes between the two holds up nobody.
import { randomUUID } from 'node:crypto';
import type { LimitRow, LimitWrite } from '../cluster.js';
import { columnsOf } from './columns.js';
import type { Sql } from './database.js';

export async function readLimits(
  sql: Sql,
  keys: readonly string[],
): Promise<{ now: number; rows: LimitRow[] }> {
  const [read] = await sql.query<{ now: number; rows: LimitRow[] }>(
    `SELECT extract(epoch FROM clock_timestamp())::float8 * 1000 AS now, coalesce(json_agg(found), '[]') AS rows
     FROM (SELECT key, version, state FROM limits WHERE key = ANY ($1)) AS found`,
    [keys],
  );
  return read as { now: number; rows: LimitRow[] };
}

export async function writeLimits(sql: Sql, writes: readonly LimitWrite[]): Promise<string[]> {
  const rows = await sql.query<{ key: string }>(
    `INSERT INTO limits (version, key, previous, state, expires_at)
     SELECT $1, * FROM unnest($2::text[], $3::text[], $4::text[], $5::float8[]) AS new (key) ORDER BY key
     ON CONFLICT (key) DO UPDATE
       SET version = excluded.version, state = excluded.state, expires_at = excluded.expires_at
       WHERE limits.version = excluded.previous
     RETURNING key`,
    [randomUUID(), ...columnsOf(writes, 'key', 'expected', 'state', 'expiresAt')],
  );
  return rows.map(({ key }) => key);
}
