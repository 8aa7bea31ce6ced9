// `unnest` takes many rows in one statement, as one array for each column.

export function columnsOf<Row>(rows: readonly Row[], ...fields: (keyof Row)[]): unknown[][] {
  return fields.map((field) => rows.map((row) => row[field]));
}

/** There must be a row. */
export function transposed(rows: readonly unknown[][]): unknown[][] {
  return (rows[0] as unknown[]).map((_, column) => rows.map((row) => row[column]));
}
