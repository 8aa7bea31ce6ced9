import { FIND_EXPIRED, FIND_REMOVED } from '../shared-sql.js';
import { removeBatch } from './batches.js';
import type { Sql } from './database.js';

/** To be run in a transaction. The lock on the batch keeps two nodes from clearing the same one. */
export async function purgeStep(sql: Sql, finishedBefore: number): Promise<boolean> {
  const [removed] = await sql.query<{ key: number }>(`${FIND_REMOVED} FOR UPDATE SKIP LOCKED`);
  if (!removed) {
    const [expired] = await sql.query<{ id: string }>(FIND_EXPIRED, [finishedBefore]);
    if (expired) await removeBatch(sql, expired.id);
    return expired !== undefined;
  }
  await sql.query(
    `WITH claimed AS (
       DELETE FROM parcels WHERE owner IS NOT NULL AND batch = $1
     ), unclaimed AS (
       DELETE FROM parcels WHERE id = ANY (ARRAY(SELECT id FROM parcels WHERE batch = $1 AND owner IS NULL LIMIT 1000))
       RETURNING 1
     ), asleep AS (
       DELETE FROM sleeping WHERE id = ANY (ARRAY(
         (SELECT id FROM sleeping WHERE batch = $1 AND wake_ms IS NOT NULL LIMIT 500)
         UNION ALL (SELECT id FROM sleeping WHERE batch = $1 AND wake_at IS NOT NULL LIMIT 500)
       )) RETURNING 1
     ), parts AS (
       DELETE FROM overflow WHERE ctid = ANY (ARRAY(SELECT ctid FROM overflow WHERE batch = $1 LIMIT 32)) RETURNING 1
     ), expanded AS (
       DELETE FROM expansions WHERE ctid = ANY (ARRAY(SELECT ctid FROM expansions WHERE batch = $1 LIMIT 2000)) RETURNING 1
     ), logged AS (
       DELETE FROM results WHERE ctid = ANY (ARRAY(SELECT ctid FROM results WHERE batch = $1 LIMIT 2000)) RETURNING 1
     )
     DELETE FROM batches WHERE key = $1 AND NOT EXISTS (
       TABLE unclaimed UNION ALL TABLE asleep UNION ALL TABLE parts UNION ALL TABLE expanded UNION ALL TABLE logged)`,
    [removed.key],
  );
  return true;
}
