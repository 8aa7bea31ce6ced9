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
];
