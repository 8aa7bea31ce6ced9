import { type JobSpec, type Line, MiB } from '../../job/index.js';
import { hasOverflow, overflowOf, packLine, unpackLine } from '../packed-line.js';
import { type HeadRow, headOf, headsWithin } from '../rows.js';
import { type LoggedResult, RESULT_KINDS, type ResultHead, type ResultOrder } from '../store.js';
import type { Database } from './database.js';

/** Each batch has a range of row ids to itself, so the log needs no index but the table's own. */
const SPAN = 2 ** 24;

const ROWS_AT_ONCE = 32;
const INSERT_ONE = 'INSERT OR FAIL INTO results VALUES (?, ?, ?, ?, ?, ?)';
const INSERT_MANY = INSERT_ONE + ', (?, ?, ?, ?, ?, ?)'.repeat(ROWS_AT_ONCE - 1);

export function insertResults(db: Database, results: readonly LoggedResult[]): void {
  for (let at = 0; at < results.length; ) {
    const rows = results.length - at >= ROWS_AT_ONCE ? ROWS_AT_ONCE : 1;
    const values: unknown[] = [];
    for (const end = at + rows; at < end; at++) {
      const {
        parcel: { batch },
        seq,
        index,
        kind,
        code,
        spec,
        line,
        size,
        compressed,
      } = results[at] as LoggedResult;
      for (const [part, bytes] of overflowOf(line, compressed)?.entries() ?? [])
        db.sql('INSERT INTO overflow VALUES (?, ?, ?, ?)').run(batch, seq, part, bytes);
      const failedSpec = code ? JSON.stringify(spec) : null;
      values.push(
        batch * SPAN + seq,
        batch * SPAN + index,
        RESULT_KINDS.indexOf(kind),
        size,
        failedSpec,
        packLine(line, compressed),
      );
    }
    db.sql(rows === 1 ? INSERT_ONE : INSERT_MANY).run(...values);
  }
}

export function resultHeads(
  db: Database,
  batch: number,
  order: ResultOrder,
  after: number,
  limit: number,
): ResultHead[] {
  const column = order === 'input' ? 'input_position' : 'position';
  const select = db.sql<HeadRow>(`
    SELECT position % ${SPAN}, input_position % ${SPAN}, kind, size FROM results
    WHERE ${column} > ? AND ${column} < ? ORDER BY ${column} LIMIT ?`);
  return select
    .raw()
    .all(batch * SPAN + after, (batch + 1) * SPAN, limit)
    .map(headOf);
}

export function resultLines(db: Database, batch: number, seqs: readonly number[]): Line[] {
  const parts = db
    .sql<Buffer>('SELECT bytes FROM overflow WHERE batch = ? AND seq = ? ORDER BY part')
    .pluck();
  return selectColumn<Buffer>(db, 'line', batch, seqs).map((stored, at) =>
    unpackLine(stored, hasOverflow(stored) ? parts.all(batch, seqs[at]) : []),
  );
}

export function resultSpecs(db: Database, batch: number, seqs: readonly number[]): JobSpec[] {
  return selectColumn<string>(db, 'spec', batch, seqs).map((spec) => JSON.parse(spec));
}

function selectColumn<Value>(db: Database, column: string, batch: number, seqs: readonly number[]): Value[] {
  const select = db.sql<Value>(`
    SELECT ${column} FROM json_each(?) AS wanted CROSS JOIN results ON position = ? + wanted.value`);
  return select.pluck().all(JSON.stringify(seqs), batch * SPAN);
}

export function deleteSomeResults(db: Database, batch: number): boolean {
  const last = headsWithin(resultHeads(db, batch, 'completion', 0, 2000), 8 * MiB).at(-1);
  if (!last) return false;
  db.sql('DELETE FROM overflow WHERE batch = ? AND seq <= ?').run(batch, last.seq);
  db.sql('DELETE FROM results WHERE position BETWEEN ? AND ?').run(batch * SPAN, batch * SPAN + last.seq);
  return true;
}

export function findDigests(db: Database, wanted: readonly { batch: number; digest: string }[]): Set<string> {
  const select = db.sql('SELECT 1 FROM expansions WHERE batch = :batch AND digest = :digest');
  return new Set(wanted.filter((each) => select.get(each)).map(({ batch, digest }) => `${batch} ${digest}`));
}

export function insertDigests(db: Database, batch: number, digests: readonly string[]): void {
  for (const digest of digests) db.sql('INSERT INTO expansions VALUES (?, ?)').run(batch, digest);
}

export function deleteSomeDigests(db: Database, batch: number): boolean {
  const remove = db.sql(
    'DELETE FROM expansions WHERE rowid IN (SELECT rowid FROM expansions WHERE batch = ? LIMIT 2000)',
  );
  return remove.run(batch).changes > 0;
}
