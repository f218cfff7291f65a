// Guesses how a CSV or TSV table is laid out. It parses the first lines with each possible delimiter, and takes the
// delimiter that gives the most rows of the same width.
import { parse } from 'csv-parse/sync';
import type { JsonSchema } from '../../../src/for-cli/basics.js';
import { propertyFinder } from './cells.js';
import type { RowOptions } from './row.js';

/** The delimiters to try. The comma is last and so loses a tie, because it also occurs in numbers and titles. */
const DELIMITERS = ['\t', ';', '|', ','];
export const NUMBER = /^[-+]?[\d.,]+$/;

export interface TableLayout {
  readonly delimiter: string;
  readonly headerLine: number;
  /** Whether the header was guessed to be below the first row, so that the text above it is skipped as a title. */
  readonly hasTitle: boolean;
  /** Whether the header has a space after each delimiter. Leading spaces are then dropped from every cell. */
  readonly isPadded: boolean;
}

/** One row of a table as the CSV parser gives it, with the line on which it starts. */
export interface TableRecord {
  readonly line: number;
  readonly cells: string[];
}

/** The parser lets rows differ in width, so that table.ts can word that error itself. */
export const COMMON_CSV_OPTIONS = { relax_column_count: true, record_delimiter: '\n' };

/**
 * Returns the line on which a record starts. The parser reports the last line, and a quoted cell may span several.
 */
export function firstLineOf(cells: readonly string[], lastLine: number): number {
  return cells.reduce(
    (line, cell) => (cell.includes('\n') ? line - cell.split('\n').length + 1 : line),
    lastLine,
  );
}

export function filledCells({ cells }: TableRecord): string[] {
  return cells.filter((cell) => cell.trim() !== '');
}

function recordsIn(sample: string, delimiter: string): TableRecord[] {
  const records: TableRecord[] = [];
  const keep = (cells: string[], { lines }: { lines: number }): null => {
    records.push({ line: firstLineOf(cells, lines), cells });
    return null;
  };
  parse(sample, {
    ...COMMON_CSV_OPTIONS,
    delimiter,
    relax_quotes: true,
    skip_records_with_error: true,
    on_record: keep,
  });
  return records.filter((record) => filledCells(record).length > 0);
}

/**
 * Returns the most common number of cells in a record, and how many records have it. Records of one cell do not
 * count.
 */
function usualWidth(records: readonly TableRecord[]): [width: number, count: number] {
  const counts = new Map<number, number>();
  for (const { cells } of records)
    if (cells.length > 1) counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1);
  return Array.from(counts).sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [1, 0];
}

/**
 * Guesses which record is the header. It is the one that names the most fields of the schema. If none names a field,
 * it is the first record that is more than half as wide as the widest, provided that its cells look like titles.
 */
function headerAmong(
  records: readonly TableRecord[],
  schema: JsonSchema | undefined,
): TableRecord | undefined {
  const propertyOf = propertyFinder(schema);
  const matches = records.map(
    (record) => filledCells(record).filter((cell) => propertyOf(cell) !== undefined).length,
  );
  const most = Math.max(0, ...matches);
  if (most > 0) return records[matches.indexOf(most)];
  const width = Math.max(...records.map((record) => filledCells(record).length));
  const header = records.find((record) => filledCells(record).length > width / 2);
  // A row of a one-column table can split too, at a decimal comma or at a comma in a sentence. Such a row is no
  // header.
  const isPlausible =
    header && filledCells(header).every((cell) => !NUMBER.test(cell) && !cell.startsWith(' '));
  return isPlausible ? header : records[0];
}

/** Finds a table's delimiter and its header from its first lines. The header may lie below a title. */
export function layoutOf(sample: string, options: RowOptions): TableLayout {
  // Excel reads a first line such as `sep=;` as naming the delimiter.
  const declared = /^"?sep=(.)"?\n/i.exec(sample)?.[1];
  const given = options.delimiter ?? declared;
  const readings = (given === undefined ? DELIMITERS : [given]).map((delimiter) => {
    const records = recordsIn(sample, delimiter).filter(
      ({ line }) => line >= (options.headerLine || (declared ? 2 : 1)),
    );
    const header = options.headerLine === undefined ? headerAmong(records, options.schema) : records[0];
    // A delimiter that does not split the header scores nothing.
    const [width, count] =
      header && header.cells.length > 1 ? usualWidth(records.slice(records.indexOf(header))) : [1, 0];
    const isUniform = width > 1 && count === records.length;
    // A delimiter that gives every record the same width beats any that does not.
    const score = isUniform ? count + sample.length : count;
    return {
      delimiter,
      headerLine: header?.line ?? options.headerLine ?? 1,
      hasTitle: header !== records[0],
      isPadded: width > 1 && header!.cells.slice(1).every((cell) => cell.startsWith(' ')),
      score,
    };
  });
  return readings.toSorted((a, b) => b.score - a.score).find(({ score }) => score > 0) ?? readings.at(-1)!;
}
