import { parse, CsvError } from 'csv-parse';
import { parse as parseWhole } from 'csv-parse/sync';
import { show } from '../../../src/core/checks.js';
import { ignore, messageOf } from '../../../src/core/errors.js';
import type { JsonText } from '../../../src/core/json.js';
import { wrongCall } from '../../failure.js';
import { counted } from '../../output/text.js';
import { cellReader, propertyFinder } from './cells.js';
import { checkHeader, isBareColumn, standInHeader } from './header.js';
import { filledIn, layoutOf, LENIENT, startOf, type Cells, type Layout } from './layout.js';
import { upToFault, type Row, type RowOptions } from './row.js';

/** Makes a row's input from its cells. */
function rowReader(header: Cells, options: RowOptions): (record: Cells) => JsonText {
  const { name, schema } = options;
  const propertyOf = propertyFinder(schema);
  const titles = header.cells.map((cell) => cell.trim());
  const keys = titles.map((title) => propertyOf(title) ?? title);
  const twice = keys.find((key, place) => key !== '' && keys.indexOf(key) < place);
  if (twice !== undefined)
    throw wrongCall(
      `${name}:${header.line} has two columns named ${show(twice)}. The first row must name the columns, each once.`,
    );
  const isBare = isBareColumn(header, schema);
  const [properties, required] = [
    (schema?.properties ?? {}) as Record<string, unknown>,
    (schema?.required ?? []) as string[],
  ];
  const columns = keys.map((key) => ({
    lead: isBare ? '' : `${JSON.stringify(key)}:`,
    read: cellReader(
      isBare ? schema : Object.hasOwn(properties, key) && properties[key],
      schema,
      isBare || required.includes(key),
      options,
    ),
  }));
  const width = keys.findLastIndex((key) => key !== '') + 1;

  return ({ line, cells }) => {
    const fault = (problem: string): Error => wrongCall(`${name}:${line} ${problem}`);
    if (cells.length < width || cells.some((cell, place) => place >= keys.length && cell.trim() !== '')) {
      const advice =
        cells.length < width
          ? ''
          : ` Put quotes around a cell that holds ${show(options.delimiter)}, as with a decimal comma.`;
      const wanted =
        header.line === 0 ? 'a table without a header has' : `the header on line ${header.line} has`;
      throw fault(`has ${counted(cells.length, 'cell')}, and ${wanted} ${width}.${advice}`);
    }
    if (width > 1 && titles.every((title, place) => title === (cells[place] ?? '').trim()))
      throw fault('repeats the header. Remove that line.');
    const fields: string[] = [];
    columns.forEach(({ lead, read }, place) => {
      const cell = cells[place] ?? '';
      if (keys[place] === '' && cell.trim() !== '')
        throw fault(`has ${show(cell)} in column ${place + 1}, which has no name on line ${header.line}.`);
      try {
        const json = keys[place] === '' ? undefined : read(cell);
        if (json !== undefined) fields.push(lead + json);
      } catch (error) {
        throw fault(`has ${show(cell)} for ${titles[place]!}, which ${messageOf(error)}`);
      }
    });
    return isBare ? (fields[0] ?? 'null') : `{${fields.join(',')}}`;
  };
}

/** A quote that opens a cell by mistake swallows the rows up to the next quote, wherever that stands. */
function hasStrayQuote(cells: readonly string[], raw: string, delimiter: string, ltrim: boolean): boolean {
  // The lenient parser gives such a cell its quote back.
  if (!cells.some((cell) => cell.startsWith('"') && cell.includes('\n'))) return false;
  try {
    parseWhole(raw, { ...LENIENT, delimiter, ltrim });
    return false;
  } catch {
    return true;
  }
}

/** The parser's records, as many at a time as have come. Those before a fault come first. */
async function* recordsOf(
  pieces: AsyncIterable<string>,
  { delimiter, headerLine, isPadded }: Layout,
  { name, maxLength }: RowOptions,
): AsyncGenerator<Cells[]> {
  const records: Cells[] = [];
  let lastLine = Math.max(0, headerLine - 1);
  const parser = parse({
    ...LENIENT,
    delimiter,
    // A quote within a cell, as in 3.5", is just a character.
    relax_quotes: true,
    ltrim: isPadded,
    max_record_size: maxLength,
    raw: true,
    on_record(given: unknown, { lines }) {
      if (lines < headerLine) return null;
      const { record: cells, raw } = given as { record: string[]; raw: string };
      const line = startOf(cells, lines);
      if (line < lines && hasStrayQuote(cells, raw, delimiter, isPadded))
        throw new CsvError('CSV_QUOTE_NOT_CLOSED', 'stray quote');
      records.push({ line, cells });
      lastLine = lines;
      return null;
    },
  });
  parser.on('error', ignore);
  async function* feed(piece?: string): AsyncGenerator<Cells[]> {
    const error = await new Promise<unknown>((done) =>
      piece === undefined ? parser.end(done) : parser.write(piece, done),
    );
    yield records.splice(0).filter((record) => filledIn(record).length > 0);
    if (!error) return;
    const isOpenQuote = ['CSV_QUOTE_NOT_CLOSED', 'CSV_MAX_RECORD_SIZE'].includes((error as CsvError).code);
    throw wrongCall(
      `${name}:${lastLine + 1} ${isOpenQuote ? 'starts a row that is too long, or has a quote that is not closed' : `cannot be read: ${messageOf(error)}`}.`,
    );
  }
  for await (const piece of pieces) yield* feed(piece);
  yield* feed();
}

/** The rows of CSV or TSV as objects, by the names in its header. `sample` is its first lines. */
export async function* rowsOfTable(
  pieces: AsyncIterable<string>,
  sample: string,
  options: RowOptions,
): AsyncGenerator<Row[]> {
  const layout = layoutOf(sample, options);
  if (layout.hasTitle)
    options.note(
      `${options.name}:${layout.headerLine} is read as the header, and the text above it as a title. If it is not, give --header-line.`,
    );
  if (!options.schema) options.note('The task has announced no schema, so every cell stays text.');
  const found = { ...options, delimiter: layout.delimiter };
  let read = options.headerLine === 0 ? rowReader(standInHeader(options), found) : undefined;
  for await (const records of recordsOf(pieces, layout, options)) {
    yield* upToFault((rows) => {
      for (const record of records) {
        if (read) rows.push({ line: record.line, json: read(record) });
        else read = rowReader(checkHeader(record, options), found);
      }
    });
  }
}
