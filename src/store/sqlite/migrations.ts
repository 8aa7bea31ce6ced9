/** Entry N takes a store from version N to N + 1. Released entries never change. */
export const MIGRATIONS: readonly string[] = [
  `
  CREATE TABLE batches (
    key INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    state TEXT NOT NULL DEFAULT 'staging',
    total INTEGER NOT NULL,
    succeeded INTEGER NOT NULL DEFAULT 0,
    failed INTEGER NOT NULL DEFAULT 0,
    cancelled INTEGER NOT NULL DEFAULT 0,
    errors TEXT NOT NULL DEFAULT '{}',
    created_at INTEGER,
    finished_at INTEGER,
    idempotency_key TEXT UNIQUE,
    fingerprint TEXT,
    callback TEXT,
    callback_due INTEGER,
    defaults TEXT
  ) STRICT;
  CREATE INDEX batches_by_creation ON batches (created_at);
  CREATE INDEX batches_by_finish ON batches (finished_at);
  CREATE INDEX batches_removed ON batches (key) WHERE state = 'removed';
  CREATE INDEX batches_by_callback ON batches (callback_due) WHERE callback_due IS NOT NULL;

  CREATE TABLE parcels (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    batch INTEGER NOT NULL,
    lane TEXT NOT NULL,
    pending INTEGER NOT NULL,
    remaining INTEGER NOT NULL,
    started INTEGER NOT NULL DEFAULT 0,
    added_ms INTEGER NOT NULL,
    due_ms INTEGER,
    jobs TEXT NOT NULL
  ) STRICT;
  CREATE INDEX parcels_by_lane ON parcels (batch, lane, id, remaining);
  CREATE INDEX parcels_by_due ON parcels (batch, due_ms) WHERE due_ms IS NOT NULL;

  -- Both positions are batch * 2^24 + n: the first with n as seq, the second with n as index.
  CREATE TABLE results (
    position INTEGER PRIMARY KEY,
    input_position INTEGER NOT NULL UNIQUE,
    kind INTEGER NOT NULL,
    size INTEGER NOT NULL,
    spec TEXT,
    line BLOB NOT NULL
  ) STRICT;
  `,
  `
  ALTER TABLE batches ADD COLUMN name TEXT;
  ALTER TABLE batches ADD COLUMN priority TEXT NOT NULL DEFAULT 'normal';
  ALTER TABLE batches ADD COLUMN due_at INTEGER;
  CREATE INDEX batches_running ON batches (priority, key) WHERE state = 'running';
  CREATE INDEX batches_by_due ON batches (due_at) WHERE due_at IS NOT NULL;
  CREATE INDEX batches_staging ON batches (key) WHERE state = 'staging';
  CREATE INDEX parcels_by_host ON parcels (lane, batch, remaining);
  UPDATE batches SET due_at = CASE WHEN state = 'cancelled' THEN 0
    ELSE created_at + (SELECT min(due_ms) FROM parcels WHERE batch = key AND due_ms IS NOT NULL) END
  WHERE finished_at IS NULL AND state NOT IN ('staging', 'removed');

  CREATE TABLE pending (published INTEGER NOT NULL, staged INTEGER NOT NULL) STRICT;
  INSERT INTO pending SELECT coalesce(sum(total - succeeded - failed - cancelled) FILTER (WHERE state <> 'staging'), 0),
    coalesce(sum(total) FILTER (WHERE state = 'staging'), 0)
  FROM batches WHERE finished_at IS NULL AND state <> 'removed';
  CREATE TRIGGER count_inserted AFTER INSERT ON batches BEGIN
    UPDATE pending SET
      published = published + CASE WHEN new.state IN ('staging', 'removed') THEN 0 ELSE new.total - new.succeeded - new.failed - new.cancelled END,
      staged = staged + CASE WHEN new.state = 'staging' THEN new.total ELSE 0 END;
  END;
  CREATE TRIGGER count_updated AFTER UPDATE OF state, total, succeeded, failed, cancelled ON batches BEGIN
    UPDATE pending SET
      published = published
        + CASE WHEN new.state IN ('staging', 'removed') THEN 0 ELSE new.total - new.succeeded - new.failed - new.cancelled END
        - CASE WHEN old.state IN ('staging', 'removed') THEN 0 ELSE old.total - old.succeeded - old.failed - old.cancelled END,
      staged = staged
        + CASE WHEN new.state = 'staging' THEN new.total ELSE 0 END
        - CASE WHEN old.state = 'staging' THEN old.total ELSE 0 END;
  END;
  `,
  `
  CREATE TABLE rules (kind TEXT, pattern TEXT, settings TEXT NOT NULL, PRIMARY KEY (kind, pattern)) STRICT;
  CREATE TABLE pauses (subject TEXT PRIMARY KEY, ends_at INTEGER NOT NULL) STRICT;
  `,
  `
  ALTER TABLE batches ADD COLUMN statuses TEXT NOT NULL DEFAULT '{}';
  ALTER TABLE batches ADD COLUMN pace TEXT;
  ALTER TABLE batches ADD COLUMN next_run_at INTEGER;
  ALTER TABLE batches ADD COLUMN push TEXT;
  DROP INDEX batches_by_creation;
  CREATE INDEX batches_by_state ON batches (state, created_at);
  CREATE INDEX batches_by_name ON batches (name, state, created_at) WHERE name IS NOT NULL;

  -- Parcels that wait for a time are kept apart, so that no look at the queue has to pass them.
  CREATE TABLE sleeping (
    id INTEGER PRIMARY KEY,
    batch INTEGER NOT NULL,
    lane TEXT NOT NULL,
    remaining INTEGER NOT NULL,
    added_ms INTEGER NOT NULL,
    due_ms INTEGER,
    wake_ms INTEGER,
    wake_at INTEGER,
    jobs TEXT NOT NULL
  ) STRICT;
  CREATE INDEX sleeping_by_delay ON sleeping (batch, wake_ms, id) WHERE wake_ms IS NOT NULL;
  CREATE INDEX sleeping_by_time ON sleeping (batch, wake_at, id) WHERE wake_at IS NOT NULL;

  CREATE TABLE deliveries (key INTEGER, channel TEXT, receiver TEXT NOT NULL, due INTEGER NOT NULL, PRIMARY KEY (key, channel)) STRICT;
  CREATE INDEX deliveries_by_due ON deliveries (due, receiver);
  INSERT INTO deliveries SELECT key, 'callback', '', callback_due FROM batches WHERE callback_due IS NOT NULL;
  DROP INDEX batches_by_callback;
  ALTER TABLE batches DROP COLUMN callback_due;
  `,
  `
  ALTER TABLE batches ADD COLUMN files INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE batches ADD COLUMN columns TEXT;
  CREATE TABLE overflow (batch INTEGER, seq INTEGER, part INTEGER, bytes BLOB NOT NULL, PRIMARY KEY (batch, seq, part)) STRICT;
  CREATE TABLE expansions (batch INTEGER, digest TEXT, PRIMARY KEY (batch, digest)) STRICT;
  `,
  `
  ALTER TABLE pending ADD COLUMN sleeping INTEGER NOT NULL DEFAULT 0;
  UPDATE pending SET sleeping = (SELECT coalesce(sum(remaining), 0) FROM sleeping);
  CREATE TRIGGER count_asleep AFTER INSERT ON sleeping BEGIN UPDATE pending SET sleeping = sleeping + new.remaining; END;
  CREATE TRIGGER count_woken AFTER DELETE ON sleeping BEGIN UPDATE pending SET sleeping = sleeping - old.remaining; END;
  `,
];
