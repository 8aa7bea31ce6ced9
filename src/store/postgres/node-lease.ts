// A node's claims last as long as its row in `nodes`, which it renews and any other node may reap.
import type { NodeLoad } from '../cluster.js';
import type { Sql } from './database.js';

export interface Census extends NodeLoad {
  count: number;
  /** The next page of running batches, and those of them that have unclaimed parcels. */
  audited: number[];
  claimable: number[];
  pauses: { origin: string; pauseMs: number }[];
}

/** Each poll looks for unclaimed jobs in this many batches, in case a notice was lost. */
export const AUDIT_PAGE = 256;

const LEASE_END = 'clock_timestamp() + make_interval(secs => $2::float8 / 1000)';

export async function register(sql: Sql, node: string, leaseMs: number): Promise<void> {
  await sql.query(`INSERT INTO nodes (id, expires_at) VALUES ($1, ${LEASE_END})`, [node, leaseMs]);
}

/** Whether a node has not renewed its lease for `silentMs`, which an outage of the database would explain. */
export async function isAnySilent(sql: Sql, silentMs: number, leaseMs: number): Promise<boolean> {
  const select = `SELECT FROM nodes WHERE expires_at < ${LEASE_END} - make_interval(secs => $1::float8 / 1000) LIMIT 1`;
  return (await sql.query(select, [silentMs, leaseMs])).length > 0;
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
 * Clears away dead nodes, if the judge's own lease is in order. A frozen node may still hold locks, so its sessions
 * are ended first. Returns the batches whose parcels were freed.
 */
export async function reap(sql: Sql, judge: string): Promise<number[]> {
  const isDead = 'expires_at < now() AND (SELECT expires_at > now() FROM nodes WHERE id = $1)';
  const dead = await sql.query(
    `SELECT (SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity
             WHERE application_name = split_part(id, '/', 1) AND usename = current_user AND xact_start IS NOT NULL)
     FROM nodes WHERE ${isDead}`,
    [judge],
  );
  const free = `WITH reaped AS (DELETE FROM nodes WHERE ${isDead} RETURNING id)
    SELECT DISTINCT batch FROM parcels WHERE owner IN (SELECT id FROM reaped)`;
  const freed = dead.length > 0 ? await sql.query<{ batch: number }>(free, [judge]) : [];
  return freed.map(({ batch }) => batch);
}

/** Removes what has expired, and what nodes and sessions that are gone have left. */
export async function tidy(sql: Sql, { withLimits }: { withLimits: boolean }): Promise<void> {
  await sql.query(
    `WITH old_pauses AS (
       DELETE FROM pauses WHERE origin IN (SELECT origin FROM pauses WHERE until < now() FOR UPDATE SKIP LOCKED)
     ), old_limits AS (
       DELETE FROM limits WHERE key IN (
         SELECT key FROM limits WHERE $1 AND expires_at < extract(epoch FROM now()) * 1000 FOR UPDATE SKIP LOCKED)
     ), old_sessions AS (
       DELETE FROM pending WHERE session IN (
         SELECT session FROM pending WHERE session > 0 AND session NOT IN (SELECT pid FROM pg_stat_activity)
         FOR UPDATE SKIP LOCKED) RETURNING *
     ), folded AS (
       UPDATE pending SET (published, staged, sleeping) =
         (SELECT pending.published + sum(old_sessions.published), pending.staged + sum(old_sessions.staged),
           pending.sleeping + sum(old_sessions.sleeping) FROM old_sessions)
       WHERE session = 0 AND EXISTS (SELECT FROM old_sessions)
     )
     UPDATE batches SET state = 'removed' WHERE state = 'staging' AND uploader NOT IN (SELECT id FROM nodes)`,
    [withLimits],
  );
}

/** Batches and pauses are read a page at a time, in case a notice of one was lost. */
export async function takeCensus(
  sql: Sql,
  node: string,
  after: { batch: number; pause: string },
): Promise<Census> {
  const [census] = await sql.query<Census>(
    `WITH page AS (
       SELECT key FROM unnest(ARRAY['high', 'normal', 'low']) AS wanted, LATERAL (
         SELECT key FROM batches WHERE state = 'running' AND priority = wanted AND key > $2 ORDER BY priority, key LIMIT $3
       ) AS running ORDER BY key LIMIT $3
     )
     SELECT count(*), coalesce(sum(running), 0) AS running, coalesce(sum(callers), 0) AS callers,
       (SELECT coalesce(json_agg(key ORDER BY key), '[]') FROM page) AS audited,
       (SELECT coalesce(json_agg(key), '[]') FROM page WHERE
          (SELECT true FROM parcels WHERE batch = key AND owner IS NULL LIMIT 1)) AS claimable,
       (SELECT coalesce(json_agg(json_build_object('origin', origin, 'pauseMs', extract(epoch FROM until - now()) * 1000) ORDER BY origin), '[]')
        FROM (SELECT * FROM pauses WHERE origin > $4 AND until > now() ORDER BY origin LIMIT $3) AS live) AS pauses
     FROM nodes WHERE id <> $1`,
    [node, after.batch, AUDIT_PAGE, after.pause],
  );
  return census as Census;
}
