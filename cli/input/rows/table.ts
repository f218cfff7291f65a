// Reads CSV and TSV. layout.ts finds the delimiter and the header, and cells.ts turns each cell into JSON.
import { parse, CsvError } from 'csv-parse';
import { parse as parseWhole } from 'csv-parse/sync';
import { ignore, messageOf, show, type JsonText } from '../../../src/for-cli/basics.js';
import { usageError } from '../../failure.js';
import { counted } from '../../output/text.js';
import { cellReader, propertyFinder } from './cells.js';
import { checkHeader, isSingleValueColumn, placeholderHeader } from './header.js';
import {
  filledCells,
  layoutOf,
  COMMON_CSV_OPTIONS,
  firstLineOf,
  type TableRecord,
  type TableLayout,
} from './layout.js';
import { yieldRowsBeforeError, type InputRow, type RowOptions } from './row.js';

/** Returns a function that checks a record against the header and turns it into a task's input. */
function rowReader(header: TableRecord, options: RowOptions): (record: TableRecord) => JsonText {
  const { name, schema } = options;
  const propertyOf = propertyFinder(schema);
  const titles = header.cells.map((cell) => cell.trim());
  const keys = titles.map((title) => propertyOf(title) ?? title);
  const duplicate = keys.find((key, index) => key !== '' && keys.indexOf(key) < index);
  if (duplicate !== undefined)
    throw usageError(
      `${name}:${header.line} has two columns named ${show(duplicate)}. The first row must name the columns, each once.`,
    );
  const isSingleValue = isSingleValueColumn(header, schema);
  const properties = (schema?.properties ?? {}) as Record<string, unknown>;
  const required = (schema?.required ?? []) as string[];
  const columns = keys.map((key) => ({
    prefix: isSingleValue ? '' : `${JSON.stringify(key)}:`,
    read: cellReader(
      isSingleValue ? schema : Object.hasOwn(properties, key) && properties[key],
      schema,
      isSingleValue || required.includes(key),
      options,
    ),
  }));
  const width = keys.findLastIndex((key) => key !== '') + 1;

  return ({ line, cells }) => {
    const rowError = (reason: string): Error => usageError(`${name}:${line} ${reason}`);
    if (cells.length < width || cells.some((cell, index) => index >= keys.length && cell.trim() !== '')) {
      const advice =
        cells.length < width
          ? ''
          : ` Put quotes around a cell that holds ${show(options.delimiter)}, as with a decimal comma.`;
      const wanted =
        header.line === 0 ? 'a table without a header has' : `the header on line ${header.line} has`;
      throw rowError(`has ${counted(cells.length, 'cell')}, and ${wanted} ${width}.${advice}`);
    }
    if (width > 1 && titles.every((title, index) => title === (cells[index] ?? '').trim()))
      throw rowError('repeats the header. Remove that line.');
    const fields: string[] = [];
    columns.forEach(({ prefix, read }, index) => {
      const cell = cells[index] ?? '';
      if (keys[index] === '' && cell.trim() !== '')
        throw rowError(`has ${show(cell)} in column ${index + 1}, which has no name on line ${header.line}.`);
      try {
        const json = keys[index] === '' ? undefined : read(cell);
        if (json !== undefined) fields.push(prefix + json);
      } catch (error) {
        throw rowError(`has ${show(cell)} for ${titles[index]!}, which ${messageOf(error)}`);
      }
    });
    return isSingleValue ? (fields[0] ?? 'null') : `{${fields.join(',')}}`;
  };
}

/**
 * Whether a record of several lines comes from a quote that opens a cell by mistake. Such a quote swallows the rows
 * up to the next quote, wherever that is. The record is parsed again with strict rules for quotes to find out.
 */
function hasStrayQuote(cells: readonly string[], raw: string, delimiter: string, ltrim: boolean): boolean {
  // With `relax_quotes`, the parser leaves the opening quote in such a cell.
  if (!cells.some((cell) => cell.startsWith('"') && cell.includes('\n'))) return false;
  try {
    parseWhole(raw, { ...COMMON_CSV_OPTIONS, delimiter, ltrim });
    return false;
  } catch {
    return true;
  }
}

/**
 * Yields the records from the header on, in groups as the text arrives. The records before an error are yielded
 * first.
 */
async function* recordsOf(
  pieces: AsyncIterable<string>,
  { delimiter, headerLine, isPadded }: TableLayout,
  { name, maxLength }: RowOptions,
): AsyncGenerator<TableRecord[]> {
  const records: TableRecord[] = [];
  let lastLine = Math.max(0, headerLine - 1);
  const parser = parse({
    ...COMMON_CSV_OPTIONS,
    delimiter,
    // A quote inside a cell, as in 3.5", is an ordinary character.
    relax_quotes: true,
    ltrim: isPadded,
    max_record_size: maxLength,
    raw: true,
    on_record(given: unknown, { lines }) {
      if (lines < headerLine) return null;
      const { record: cells, raw } = given as { record: string[]; raw: string };
      const line = firstLineOf(cells, lines);
      if (line < lines && hasStrayQuote(cells, raw, delimiter, isPadded))
        throw new CsvError('CSV_QUOTE_NOT_CLOSED', 'stray quote');
      records.push({ line, cells });
      lastLine = lines;
      return null;
    },
  });
  parser.on('error', ignore);
  async function* feed(piece?: string): AsyncGenerator<TableRecord[]> {
    const error = await new Promise<unknown>((done) =>
      piece === undefined ? parser.end(done) : parser.write(piece, done),
    );
    yield records.splice(0).filter((record) => filledCells(record).length > 0);
    if (!error) return;
    const isOpenQuote = ['CSV_QUOTE_NOT_CLOSED', 'CSV_MAX_RECORD_SIZE'].includes((error as CsvError).code);
    throw usageError(
      `${name}:${lastLine + 1} ${isOpenQuote ? 'starts a row that is too long, or has a quote that is not closed' : `cannot be read: ${messageOf(error)}`}.`,
    );
  }
  for await (const piece of pieces) yield* feed(piece);
  yield* feed();
}

/**
 * Yields the rows of CSV or TSV as JSON, with the header's titles as field names. `sample` is the file's first lines.
 */
export async function* rowsOfTable(
  pieces: AsyncIterable<string>,
  sample: string,
  options: RowOptions,
): AsyncGenerator<InputRow[]> {
  const layout = layoutOf(sample, options);
  if (layout.hasTitle)
    options.note(
      `${options.name}:${layout.headerLine} is read as the header, and the text above it as a title. If it is not, give --header-line.`,
    );
  if (!options.schema) options.note('The task has announced no schema, so every cell stays text.');
  const found = { ...options, delimiter: layout.delimiter };
  let read = options.headerLine === 0 ? rowReader(placeholderHeader(options), found) : undefined;
  for await (const records of recordsOf(pieces, layout, options)) {
    yield* yieldRowsBeforeError((rows) => {
      for (const record of records) {
        if (read) rows.push({ line: record.line, json: read(record) });
        else read = rowReader(checkHeader(record, options), found);
      }
    });
  }
}
