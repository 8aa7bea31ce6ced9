// The SQL that both databases run as it is.

/** A batch can also be `staging` or `removed`, and is then hidden from all but its uploader and `purge`. */
export const IS_VISIBLE = "state NOT IN ('staging', 'removed')";

/** Triggers keep the totals, so that a count does not grow with the batches. */
export const COUNT_PENDING =
  'SELECT CAST(sum(published) AS bigint) AS published, CAST(sum(staged) AS bigint) AS staged, CAST(sum(sleeping) AS bigint) AS sleeping FROM pending';

const WAKE_TIMES = `
  SELECT created_at + (SELECT min(wake_ms) FROM sleeping WHERE batch = key AND wake_ms IS NOT NULL) AS at
  UNION ALL SELECT (SELECT min(wake_at) FROM sleeping WHERE batch = key AND wake_at IS NOT NULL)`;
const FIRST_DEADLINE =
  'SELECT created_at + (SELECT min(due_ms) FROM parcels WHERE batch = key AND due_ms IS NOT NULL)';

/** To be run whenever a batch's parcels or state have changed. A cancelled batch's jobs are all overdue. */
export const SET_DUE_AT = `
  UPDATE batches SET
    next_run_at = CASE WHEN finished_at IS NULL THEN (SELECT min(at) FROM (${WAKE_TIMES}) AS times) END,
    due_at = CASE
      WHEN finished_at IS NOT NULL THEN NULL
      WHEN state = 'cancelled' THEN 0
      ELSE (SELECT min(at) FROM (${WAKE_TIMES} UNION ALL ${FIRST_DEADLINE}) AS times) END
  WHERE ${IS_VISIBLE} AND`;

/** One step wakes up to this many parcels, and as many batches. */
export const WAKE_PARCELS = 500;

/** One look for overdue parcels goes through this many batches, since some have all of theirs claimed. */
export const OVERDUE_BATCHES = 1000;

export const NEXT_DUE_AT = 'SELECT min(due_at) AS at FROM batches WHERE due_at IS NOT NULL';

export const FIRST_DELAYED =
  'SELECT jobs FROM sleeping WHERE batch = $1 AND wake_ms IS NOT NULL ORDER BY wake_ms, id LIMIT 1';

export const FIND_REMOVED = "SELECT key FROM batches WHERE state = 'removed' AND files = 0 LIMIT 1";

export const FILES_SQL = {
  findRemoved: "SELECT id FROM batches WHERE state = 'removed' AND files > 0 LIMIT 1",
  forget: 'UPDATE batches SET files = 0 WHERE id = $1',
};

/** A batch outlives its retention while it owes a delivery. */
export const FIND_EXPIRED = `
  SELECT id FROM batches WHERE finished_at < $1 AND ${IS_VISIBLE}
  AND (SELECT key FROM deliveries WHERE deliveries.key = batches.key LIMIT 1) IS NULL LIMIT 1`;

export const RULES_SQL = {
  list: 'SELECT kind, pattern, settings FROM rules ORDER BY kind, pattern',
  save: 'INSERT INTO rules VALUES ($1, $2, $3) ON CONFLICT (kind, pattern) DO UPDATE SET settings = excluded.settings',
  remove: 'DELETE FROM rules WHERE kind = $1 AND pattern = $2 RETURNING kind',
};
