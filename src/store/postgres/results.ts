import { type JobSpec, type Line, Refusal } from '../../job/index.js';
import { hasOverflow, overflowOf, packLine, unpackLine } from '../packed-line.js';
import { type HeadRow, headOf } from '../rows.js';
import { IS_VISIBLE } from '../shared-sql.js';
import {
  type BatchProgress,
  type LoggedResult,
  RESULT_KINDS,
  type ResultHead,
  type ResultOrder,
} from '../store.js';
import { columnsOf, transposed } from './columns.js';
import type { Sql } from './database.js';

export async function insertResults(sql: Sql, results: readonly LoggedResult[]): Promise<void> {
  if (results.length === 0) return;
  for (const { parcel, seq, line, compressed } of results) {
    for (const [part, bytes] of overflowOf(line, compressed)?.entries() ?? [])
      await sql.query('INSERT INTO overflow VALUES ($1, $2, $3, $4)', [parcel.batch, seq, part, bytes]);
  }
  // One buffer goes over the wire as it is; an array of them would be spelt out in hex.
  const stored = results.map(({ line, compressed }) => packLine(line, compressed));
  await sql.query(
    `INSERT INTO results (batch, seq, index, kind, size, spec, line)
     SELECT batch, seq, index, kind, size, spec,
            substring($2::bytea FROM (sum(bytes) OVER (ORDER BY turn))::int - bytes + 1 FOR bytes)
     FROM unnest($1::bigint[], $3::int[], $4::int[], $5::int[], $6::int[], $7::smallint[], $8::text[])
       WITH ORDINALITY AS new (batch, bytes, size, seq, index, kind, spec, turn)`,
    [
      results.map(({ parcel }) => parcel.batch),
      Buffer.concat(stored),
      stored.map(({ length }) => length),
      ...columnsOf(results, 'size', 'seq', 'index'),
      results.map(({ kind }) => RESULT_KINDS.indexOf(kind)),
      results.map(({ code, spec }) => (code ? JSON.stringify(spec) : null)),
    ],
  );
}

export async function resultHeads(
  sql: Sql,
  batch: number,
  order: ResultOrder,
  after: number,
  limit: number,
): Promise<ResultHead[]> {
  const column = order === 'input' ? 'index' : 'seq';
  const [row] = await sql.query<{ heads: HeadRow[] | null }>(
    `SELECT json_agg(ARRAY[seq, index, kind, size] ORDER BY ${column}) AS heads
     FROM (SELECT * FROM results WHERE batch = $1 AND ${column} > $2 ORDER BY ${column} LIMIT $3) AS page`,
    [batch, after, limit],
  );
  return (row?.heads ?? []).map(headOf);
}

export async function resultLines(sql: Sql, batch: number, seqs: readonly number[]): Promise<Line[]> {
  const lines: Line[] = [];
  for (const [at, stored] of (await selectColumn<Buffer>(sql, 'line', batch, seqs)).entries())
    lines.push(
      unpackLine(stored, hasOverflow(stored) ? await readOverflow(sql, batch, seqs[at] as number) : []),
    );
  return lines;
}

/** A part at a time, since each arrives as hex of twice its size. */
async function readOverflow(sql: Sql, batch: number, seq: number): Promise<Buffer[]> {
  const parts: Buffer[] = [];
  for (;;) {
    const [row] = await sql.query<{ bytes: Buffer | null }>(
      `SELECT (SELECT bytes FROM overflow WHERE batch = $1 AND seq = $2 AND part = $3) FROM batches WHERE key = $1 AND ${IS_VISIBLE}`,
      [batch, seq, parts.length],
    );
    if (!row) throw new Refusal('not_found', 'The batch was deleted while it was being read.');
    if (!row.bytes) return parts;
    parts.push(row.bytes);
  }
}

export async function resultSpecs(sql: Sql, batch: number, seqs: readonly number[]): Promise<JobSpec[]> {
  return (await selectColumn<string>(sql, 'spec', batch, seqs)).map((spec) => JSON.parse(spec));
}

async function selectColumn<Value>(
  sql: Sql,
  column: string,
  batch: number,
  seqs: readonly number[],
): Promise<Value[]> {
  // The ORDER BY keeps the look-up on the primary key, and not on the other index that starts with `batch`.
  const rows = await sql.query<{ seq: number; value: Value }>(
    `SELECT seq, ${column} AS value FROM results WHERE batch = $1 AND seq = ANY ($2::int[]) ORDER BY seq`,
    [batch, seqs],
  );
  const bySeq = new Map(rows.map(({ seq, value }) => [seq, value]));
  return seqs.flatMap((seq) => (bySeq.has(seq) ? [bySeq.get(seq) as Value] : []));
}

export async function findDigests(
  sql: Sql,
  wanted: readonly { batch: number; digest: string }[],
): Promise<Set<string>> {
  const select =
    "SELECT batch || ' ' || digest AS met FROM unnest($1::bigint[], $2::text[]) AS wanted (batch, digest) JOIN expansions USING (batch, digest)";
  const rows =
    wanted.length > 0 ? await sql.query<{ met: string }>(select, columnsOf(wanted, 'batch', 'digest')) : [];
  return new Set(rows.map(({ met }) => met));
}

export async function insertDigests(sql: Sql, progress: readonly BatchProgress[]): Promise<void> {
  const rows = progress.flatMap(({ batch, digests }) => digests.map((digest) => [batch.key, digest]));
  if (rows.length > 0)
    await sql.query(
      'INSERT INTO expansions SELECT * FROM unnest($1::bigint[], $2::text[])',
      transposed(rows),
    );
}
