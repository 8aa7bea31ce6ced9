// A node's claims last as long as its row in `nodes`, which it renews and any other node may reap.
import type { NodeLoad } from '../cluster.js';
import type { Sql } from './database.js';

export interface Census extends NodeLoad {
  count: number;
  claimable: number[];
  pauses: { origin: string; pauseMs: number }[];
}

const LEASE_END = 'clock_timestamp() + make_interval(secs => $2::float8 / 1000)';

export async function register(sql: Sql, node: string, leaseMs: number): Promise<void> {
  await sql.query(`INSERT INTO nodes (id, expires_at) VALUES ($1, ${LEASE_END})`, [node, leaseMs]);
}

/** Returns false if the node has been reaped. */
export async function renew(
  sql: Sql,
  node: string,
  leaseMs: number,
  { running, callers }: NodeLoad,
): Promise<boolean> {
  const update = `UPDATE nodes SET expires_at = ${LEASE_END}, running = $3, callers = $4 WHERE id = $1 RETURNING id`;
  return (await sql.query(update, [node, leaseMs, running, callers])).length > 0;
}

export async function resign(sql: Sql, node: string): Promise<void> {
  await sql.query('DELETE FROM nodes WHERE id = $1', [node]);
}

/**
 * Clears away dead nodes and what they left. A frozen node may still hold locks, so its sessions
 * are ended first. Just after a restart of the database every lease looks old, and none is judged.
 */
export async function reap(sql: Sql, leaseMs: number): Promise<void> {
  const isDead = `expires_at < now() AND pg_postmaster_start_time() < now() - make_interval(secs => $1::float8 / 2000)`;
  const dead = await sql.query(
    `SELECT (SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity
             WHERE application_name = split_part(id, '/', 1) AND usename = current_user AND xact_start IS NOT NULL)
     FROM nodes WHERE ${isDead}`,
    [leaseMs],
  );
  if (dead.length > 0) await sql.query(`DELETE FROM nodes WHERE ${isDead}`, [leaseMs]);
  await sql.query(
    `WITH old_pauses AS (
       DELETE FROM pauses WHERE origin IN (SELECT origin FROM pauses WHERE until < now() FOR UPDATE SKIP LOCKED)
     ), old_limits AS (
       DELETE FROM limits WHERE key IN (
         SELECT key FROM limits WHERE expires_at < extract(epoch FROM now()) * 1000 FOR UPDATE SKIP LOCKED)
     )
     UPDATE batches SET state = 'removed'
     WHERE finished_at IS NULL AND state = 'staging' AND uploader NOT IN (SELECT id FROM nodes)`,
  );
}

export async function takeCensus(sql: Sql, node: string): Promise<Census> {
  const [census] = await sql.query<Census>(
    `SELECT count(*), coalesce(sum(running), 0) AS running, coalesce(sum(callers), 0) AS callers,
       (SELECT coalesce(json_agg(key), '[]') FROM batches WHERE finished_at IS NULL AND
          (SELECT true FROM parcels WHERE batch = key AND owner IS NULL LIMIT 1)) AS claimable,
       (SELECT coalesce(json_agg(json_build_object('origin', origin, 'pauseMs', extract(epoch FROM until - now()) * 1000)), '[]')
        FROM pauses WHERE until > now()) AS pauses
     FROM nodes WHERE id <> $1`,
    [node],
  );
  return census as Census;
}
