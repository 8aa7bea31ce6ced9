import { strToU8, zipSync } from 'fflate';

/** Each sheet is a list of rows. Text becomes a shared string, `{ date }` a styled number, `{ xml }` the rest of a cell's markup, and `null` no cell. */
export function workbookOf(...sheets) {
  const strings = [];
  const cellOf = (value, column, row) => {
    const at = `r="${String.fromCharCode(65 + column)}${row + 1}"`;
    if (value === null) return '';
    if (value.xml) return `<c ${at} ${value.xml}</c>`;
    if (typeof value === 'string') return `<c ${at} t="s"><v>${strings.push(value) - 1}</v></c>`;
    return `<c ${at} s="${value.date ? 1 : 0}"><v>${value.date ?? value}</v></c>`;
  };
  const sheetOf = (rows) =>
    `<worksheet><sheetData>${rows.map((cells, row) => `<row r="${row + 1}">${cells.map((value, column) => cellOf(value, column, row)).join('')}</row>`).join('')}</sheetData></worksheet>`;
  const parts = {
    ...Object.fromEntries(sheets.map((rows, n) => [`xl/worksheets/s${n}.xml`, sheetOf(rows)])),
    'xl/workbook.xml': `<workbook xmlns:r="r"><sheets>${sheets.map((_, n) => `<sheet r:id="i${n}"/>`).join('')}</sheets></workbook>`,
    'xl/_rels/workbook.xml.rels': `<Relationships>${sheets.map((_, n) => `<Relationship Id="i${n}" Target="worksheets/s${n}.xml"/>`).join('')}</Relationships>`,
    'xl/styles.xml': '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="14"/></cellXfs></styleSheet>',
    'xl/sharedStrings.xml': `<sst>${strings.map((text) => `<si><r><t>${text.replaceAll('&', '&amp;')}</t></r></si>`).join('')}</sst>`,
  };
  return Buffer.from(
    zipSync(Object.fromEntries(Object.entries(parts).map(([name, xml]) => [name, strToU8(xml)])), {
      mtime: '2030-01-01',
    }),
  );
}
