// Checks that the row that was taken for a table's header is one.
import { show, type JsonSchema } from '../../../src/for-cli/basics.js';
import { usageError } from '../../failure.js';
import { propertyFinder, typesOf } from './cells.js';
import { filledCells, NUMBER, type TableRecord } from './layout.js';
import type { RowOptions } from './row.js';

const URL_OR_EMAIL = /^(\w+:\/\/\S+|[^\s@]+@[^\s@]+\.[^\s@]+)$/;
const WORDS = /^[\p{L}_][\p{L}\p{N} _-]*$/u;

function takesSingleValue(schema: JsonSchema | undefined): boolean {
  const types = typesOf(schema, schema);
  return types.length > 0 && !types.includes('object');
}

/** Whether the table has one column and the task's input is not an object. Each cell is then a whole input. */
export function isSingleValueColumn(header: TableRecord, schema: JsonSchema | undefined): boolean {
  return filledCells(header).length === 1 && takesSingleValue(schema);
}

/** Returns the header to use for a table that has none (--header-line 0). */
export function placeholderHeader({ schema }: RowOptions): TableRecord {
  if (takesSingleValue(schema)) return { line: 0, cells: ['the input'] };
  throw usageError(
    '--header-line 0 is for a task that takes a single value and has announced so. Add a first line that names the columns.',
  );
}

/**
 * Refuses or warns of a guessed header that looks like data, because a table without a header would lose its first
 * row. A header is trusted if --header-line chose it or if it names a field of the schema.
 */
export function checkHeader(
  header: TableRecord,
  { name, schema, headerLine, note }: RowOptions,
): TableRecord {
  const place = `${name}:${header.line}`;
  const titles = filledCells(header).map((cell) => cell.trim());
  const propertyOf = propertyFinder(schema);
  if (headerLine !== undefined || titles.some((title) => propertyOf(title) !== undefined)) return header;
  const refusal = (value: string, advice: string): Error =>
    usageError(
      `${place} has ${show(value)} where the name of a column belongs. ${advice} If it is a name, give --header-line ${header.line}.`,
    );

  if (isSingleValueColumn(header, schema)) {
    const title = titles[0]!;
    const advice = 'If it is a value, give --header-line 0.';
    if (!WORDS.test(title)) throw refusal(title, advice);
    note(`${place} is read as the header, so ${show(title)} is not pushed. ${advice}`);
    return header;
  }
  const value = titles.every((title) => NUMBER.test(title))
    ? titles[0]
    : titles.find((title) => URL_OR_EMAIL.test(title));
  if (value !== undefined) throw refusal(value, 'Add a first line that names the columns.');
  const fields = Object.keys(schema?.properties ?? {});
  if (fields.length > 0)
    note(`${place} is read as the header, and names none of the task's fields: ${fields.join(', ')}.`);
  return header;
}
