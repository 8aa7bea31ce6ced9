import type { ParcelDraft } from '../parcel.js';
import type { Database } from './database.js';

type SleepingRow = Omit<ParcelDraft, 'wakeMs'>;

export function insertSleeping(db: Database, batch: number, parcel: ParcelDraft): void {
  db.sql(`
    INSERT INTO sleeping (batch, lane, remaining, added_ms, due_ms, wake_ms, wake_at, jobs)
    VALUES (:batch, :lane, :size, :addedMs, :dueMs, :wakeMs, :wakeAt, :jobs)`).run({ ...parcel, batch });
}

/** Takes out those that are due by a time, as parcels that are awake. */
export function takeDue(
  db: Database,
  batch: number,
  createdAt: number,
  by: number,
  limit: number,
): ParcelDraft[] {
  const take = (column: string, time: number, most: number): SleepingRow[] =>
    db
      .sql<SleepingRow & { id: number }>(`
      DELETE FROM sleeping WHERE id IN (SELECT id FROM sleeping WHERE batch = ? AND ${column} <= ? ORDER BY ${column}, id LIMIT ?)
      RETURNING id, lane, remaining AS size, added_ms AS addedMs, due_ms AS dueMs, wake_at AS wakeAt, jobs`)
      .all(batch, time, most)
      .sort((a, b) => a.id - b.id);
  const delayed = take('wake_ms', by - createdAt, limit);
  return [...delayed, ...take('wake_at', by, limit - delayed.length)].map(
    ({ addedMs, dueMs, wakeAt, ...rest }) => {
      const sleptMs = Math.max(0, (wakeAt ?? 0) - createdAt - addedMs);
      return {
        ...rest,
        addedMs: addedMs + sleptMs,
        dueMs: dueMs === null ? null : dueMs + sleptMs,
        wakeMs: null,
        wakeAt: null,
      };
    },
  );
}
