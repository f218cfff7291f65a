// Detects the format of a file of rows, and hands the file to the reader for that format.
import { extname } from 'node:path';
import { linesOf } from '../read-text.js';
import { itemsOfArray } from './json-array.js';
import type { RowFormat, InputRow, RowOptions } from './row.js';
import { rowsOfTable } from './table.js';

const FORMAT_OF_EXTENSION: Record<string, RowFormat> = {
  '.jsonl': 'jsonl',
  '.ndjson': 'jsonl',
  '.csv': 'csv',
  '.tsv': 'tsv',
  '.tab': 'tsv',
};
/** Matches the first line of a JSON array that spans several lines. No row of JSON Lines looks like that. */
const ARRAY_OVER_LINES = /^\s*\[(.*[,{])? *\n/;
/** The head is the start of the file, which is read ahead to detect the format and a table's layout. */
const HEAD_LENGTH = 64 * 1024;
const HEAD_LINES = 50;

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** Guesses the format from the start of the text. Returns undefined while more text could change the answer. */
function formatOf(head: string, isHeadComplete: boolean, mayBeTable: boolean): RowFormat | undefined {
  const [first = '', ...others] = head.trimStart().split('\n');
  if (first.startsWith('{')) return 'jsonl';
  if (others.length === 0 && !isHeadComplete) return undefined;
  if (!first.startsWith('[')) return isJson(first) || !mayBeTable ? 'jsonl' : 'csv';
  if (!isJson(first)) return 'json';
  // If the only line is an array, its items are the rows. If there are several lines, each line is a row.
  return others.some((line) => line.trim() !== '') ? 'jsonl' : isHeadComplete ? 'json' : undefined;
}

/** Yields the rows of JSON Lines, a JSON array or a table, in groups as the text arrives. */
export async function* rowsOf(text: AsyncGenerator<string>, options: RowOptions): AsyncGenerator<InputRow[]> {
  const { name, maxLength } = options;
  const extension = extname(name).toLowerCase();
  let format = options.format ?? FORMAT_OF_EXTENSION[extension];
  let head = '';
  let isHeadComplete = false;
  const extendHead = async (): Promise<void> => {
    const next = await text.next();
    head += next.done ? '' : next.value;
    isHeadComplete = next.done === true || head.length >= HEAD_LENGTH;
  };
  async function* wholeText(): AsyncGenerator<string> {
    yield head;
    yield* text;
  }

  if (format === 'jsonl' && !options.format) {
    while (!isHeadComplete && !head.trimStart().includes('\n')) await extendHead();
    if (ARRAY_OVER_LINES.test(head)) format = 'json';
  }
  while (!format) {
    await extendHead();
    format = formatOf(head, isHeadComplete, extension !== '.json');
  }
  if (format === 'json') return yield* itemsOfArray(wholeText(), options);
  if (format === 'jsonl') {
    for await (const lines of linesOf(wholeText(), name, maxLength))
      yield lines.map(({ number, text: json }) => ({ line: number, json }));
    return;
  }
  while (!isHeadComplete && head.split('\n').length <= HEAD_LINES) await extendHead();
  const sample =
    isHeadComplete && head.length < HEAD_LENGTH ? head : head.slice(0, head.lastIndexOf('\n') + 1) || head;
  yield* rowsOfTable(wholeText(), sample, {
    ...options,
    delimiter: options.delimiter ?? (options.format === 'tsv' ? '\t' : undefined),
  });
}
