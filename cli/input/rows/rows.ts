import { extname } from 'node:path';
import { linesOf } from '../read-text.js';
import { itemsOfArray } from './json-array.js';
import type { Format, Row, RowOptions } from './row.js';
import { rowsOfTable } from './table.js';

const BY_ENDING: Record<string, Format> = {
  '.jsonl': 'jsonl',
  '.ndjson': 'jsonl',
  '.csv': 'csv',
  '.tsv': 'tsv',
  '.tab': 'tsv',
};
/** A first line that no row of JSON Lines can be. */
const ARRAY_OVER_LINES = /^\s*\[(.*[,{])? *\n/;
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

/** Undefined while more of the text could change the answer. */
function formatOf(head: string, isAll: boolean, mayBeTable: boolean): Format | undefined {
  const [first = '', ...others] = head.trimStart().split('\n');
  if (first.startsWith('{')) return 'jsonl';
  if (others.length === 0 && !isAll) return undefined;
  if (!first.startsWith('[')) return isJson(first) || !mayBeTable ? 'jsonl' : 'csv';
  if (!isJson(first)) return 'json';
  // One line with an array is a list of rows, and several such lines are a row each.
  return others.some((line) => line.trim() !== '') ? 'jsonl' : isAll ? 'json' : undefined;
}

/** The rows of JSON Lines, a JSON array or a table, as many at a time as have come. */
export async function* rowsOf(text: AsyncGenerator<string>, options: RowOptions): AsyncGenerator<Row[]> {
  const { name, maxLength } = options;
  const ending = extname(name).toLowerCase();
  let format = options.format ?? BY_ENDING[ending];
  let [head, isAll] = ['', false];
  const readOn = async (): Promise<void> => {
    const next = await text.next();
    head += next.done ? '' : next.value;
    isAll = next.done === true || head.length >= HEAD_LENGTH;
  };
  async function* whole(): AsyncGenerator<string> {
    yield head;
    yield* text;
  }

  if (format === 'jsonl' && !options.format) {
    while (!isAll && !head.trimStart().includes('\n')) await readOn();
    if (ARRAY_OVER_LINES.test(head)) format = 'json';
  }
  for (; !format; format = formatOf(head, isAll, ending !== '.json')) await readOn();
  if (format === 'json') return yield* itemsOfArray(whole(), options);
  if (format === 'jsonl') {
    for await (const lines of linesOf(whole(), name, maxLength))
      yield lines.map(({ number, text: json }) => ({ line: number, json }));
    return;
  }
  while (!isAll && head.split('\n').length <= HEAD_LINES) await readOn();
  const sample =
    isAll && head.length < HEAD_LENGTH ? head : head.slice(0, head.lastIndexOf('\n') + 1) || head;
  yield* rowsOfTable(whole(), sample, {
    ...options,
    delimiter: options.delimiter ?? (options.format === 'tsv' ? '\t' : undefined),
  });
}
