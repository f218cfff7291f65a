import { parse } from 'csv-parse/sync';
import type { JsonSchema } from '../../../src/core/schema.js';
import { propertyFinder } from './cells.js';
import type { RowOptions } from './row.js';

/** On a tie the comma loses, since it is the one that also occurs in numbers and titles. */
const DELIMITERS = ['\t', ';', '|', ','];
export const NUMBER = /^[-+]?[\d.,]+$/;

export interface Layout {
  readonly delimiter: string;
  readonly headerLine: number;
  /** Whether text above the header is passed over on a guess. */
  readonly hasTitle: boolean;
  /** Whether the header has a space after each delimiter, which is then no part of a cell. */
  readonly isPadded: boolean;
}

export interface Cells {
  readonly line: number;
  readonly cells: string[];
}

export const LENIENT = { relax_column_count: true, record_delimiter: '\n' };

/** The parser counts lines up to a record's end. */
export function startOf(cells: readonly string[], lastLine: number): number {
  return cells.reduce(
    (line, cell) => (cell.includes('\n') ? line - cell.split('\n').length + 1 : line),
    lastLine,
  );
}

export function filledIn({ cells }: Cells): string[] {
  return cells.filter((cell) => cell.trim() !== '');
}

function recordsIn(sample: string, delimiter: string): Cells[] {
  const records: Cells[] = [];
  const keep = (cells: string[], { lines }: { lines: number }): null => (
    records.push({ line: startOf(cells, lines), cells }),
    null
  );
  parse(sample, {
    ...LENIENT,
    delimiter,
    relax_quotes: true,
    skip_records_with_error: true,
    on_record: keep,
  });
  return records.filter((record) => filledIn(record).length > 0);
}

/** The commonest width above one, and how many records have it. */
function usualWidth(records: readonly Cells[]): [width: number, count: number] {
  const counts = new Map<number, number>();
  for (const { cells } of records)
    if (cells.length > 1) counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1);
  return Array.from(counts).sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [1, 0];
}

function headerAmong(records: readonly Cells[], schema: JsonSchema | undefined): Cells | undefined {
  const propertyOf = propertyFinder(schema);
  const matches = records.map(
    (record) => filledIn(record).filter((cell) => propertyOf(cell) !== undefined).length,
  );
  const most = Math.max(0, ...matches);
  if (most > 0) return records[matches.indexOf(most)];
  const width = Math.max(...records.map((record) => filledIn(record).length));
  const header = records.find((record) => filledIn(record).length > width / 2);
  // The rows of a single column split too, at a decimal comma or in a sentence.
  const isPlausible = header && filledIn(header).every((cell) => !NUMBER.test(cell) && !cell.startsWith(' '));
  return isPlausible ? header : records[0];
}

/** Finds a table's delimiter and its header, which may lie under a title, from its first lines. */
export function layoutOf(sample: string, options: RowOptions): Layout {
  const declared = /^"?sep=(.)"?\n/i.exec(sample)?.[1];
  const given = options.delimiter ?? declared;
  const readings = (given === undefined ? DELIMITERS : [given]).map((delimiter) => {
    const records = recordsIn(sample, delimiter).filter(
      ({ line }) => line >= (options.headerLine || (declared ? 2 : 1)),
    );
    const header = options.headerLine === undefined ? headerAmong(records, options.schema) : records[0];
    // Only a delimiter that splits the header is one.
    const [width, count] =
      header && header.cells.length > 1 ? usualWidth(records.slice(records.indexOf(header))) : [1, 0];
    const isFlawless = width > 1 && count === records.length;
    const score = isFlawless ? count + sample.length : count;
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
