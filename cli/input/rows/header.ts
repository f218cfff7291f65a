import { show } from '../../../src/core/checks.js';
import type { JsonSchema } from '../../../src/core/schema.js';
import { wrongCall } from '../../failure.js';
import { propertyFinder, typesOf } from './cells.js';
import { filledIn, NUMBER, type Cells } from './layout.js';
import type { RowOptions } from './row.js';

const ADDRESS = /^(\w+:\/\/\S+|[^\s@]+@[^\s@]+\.[^\s@]+)$/;
const WORDS = /^[\p{L}_][\p{L}\p{N} _-]*$/u;

function takesSingleValue(schema: JsonSchema | undefined): boolean {
  const types = typesOf(schema, schema);
  return types.length > 0 && !types.includes('object');
}

/** For a task that takes a single value, one column is the input itself. */
export function isBareColumn(header: Cells, schema: JsonSchema | undefined): boolean {
  return filledIn(header).length === 1 && takesSingleValue(schema);
}

/** For a table that has none. */
export function standInHeader({ schema }: RowOptions): Cells {
  if (takesSingleValue(schema)) return { line: 0, cells: ['the input'] };
  throw wrongCall(
    '--header-line 0 is for a task that takes a single value and has announced so. Add a first line that names the columns.',
  );
}

/** A table without a header would lose its first row, so a header that was only guessed must look like one. */
export function checkHeader(header: Cells, { name, schema, headerLine, note }: RowOptions): Cells {
  const [place, titles] = [`${name}:${header.line}`, filledIn(header).map((cell) => cell.trim())];
  const propertyOf = propertyFinder(schema);
  if (headerLine !== undefined || titles.some((title) => propertyOf(title) !== undefined)) return header;
  const refusal = (value: string, advice: string): Error =>
    wrongCall(
      `${place} has ${show(value)} where the name of a column belongs. ${advice} If it is a name, give --header-line ${header.line}.`,
    );

  if (isBareColumn(header, schema)) {
    const [title, advice] = [titles[0]!, 'If it is a value, give --header-line 0.'];
    if (!WORDS.test(title)) throw refusal(title, advice);
    note(`${place} is read as the header, so ${show(title)} is not pushed. ${advice}`);
    return header;
  }
  const value = titles.every((title) => NUMBER.test(title))
    ? titles[0]
    : titles.find((title) => ADDRESS.test(title));
  if (value !== undefined) throw refusal(value, 'Add a first line that names the columns.');
  const fields = Object.keys(schema?.properties ?? {});
  if (fields.length > 0)
    note(`${place} is read as the header, and names none of the task's fields: ${fields.join(', ')}.`);
  return header;
}
