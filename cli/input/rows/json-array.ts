import { MillraceError } from '../../../src/for-cli/basics.js';
import { usageError } from '../../failure.js';
import { yieldRowsBeforeError, type InputRow, type RowOptions } from './row.js';

/**
 * Where the reader is in the array.
 * - `before`: the opening bracket has not come yet.
 * - `first`: the bracket has come, and the first item or the closing bracket is next.
 * - `item`: the reader is inside an item.
 * - `between`: a comma has come, so another item must follow.
 * - `after`: the closing bracket has come, and only white space may follow.
 */
type JsonArrayPhase = 'before' | 'first' | 'item' | 'between' | 'after';

/**
 * Splits a JSON array into the texts of its items, without holding the whole array in memory. It follows only
 * strings and brackets, so the caller must check that each item is valid JSON.
 */
export async function* itemsOfArray(
  pieces: AsyncIterable<string>,
  { name, maxLength }: RowOptions,
): AsyncGenerator<InputRow[]> {
  let phase: JsonArrayPhase = 'before';
  let line = 1;
  // The current item: its first line, its text from earlier pieces, and how many of its brackets are open.
  let itemLine = 0;
  let item = '';
  let depth = 0;
  let inString = false;
  let isEscaped = false;
  const errorAt = (reason: string, at = line): Error => usageError(`${name}:${at} ${reason}`);

  /** Reads a character outside any item. Returns true if an item starts at that character. */
  function readOutside(char: string): boolean {
    if (char.trim() === '') return false;
    if (phase === 'after')
      throw errorAt('goes on after the end of the array. If each line is a row, give --format jsonl.');
    if (phase === 'before' && char !== '[') throw errorAt('is not the start of a JSON array.');
    if (char === ',' || (char === ']' && phase === 'between')) throw errorAt('has a comma too many.');
    phase = phase === 'before' ? 'first' : char === ']' ? 'after' : 'item';
    return phase === 'item';
  }

  /** Reads a character inside an item. Returns true if it is the comma or bracket that ends the item. */
  function readInside(char: string): boolean {
    if (inString) {
      if (char === '\n') throw errorAt('has a string that is not closed.', line - 1);
      inString = isEscaped || char !== '"';
      isEscaped = !isEscaped && char === '\\';
    } else if (depth === 0 && (char === ',' || char === ']')) return true;
    else if (char === '"') inString = true;
    else if (char === '{' || char === '[') depth++;
    else if (char === '}' || char === ']') depth = Math.max(0, depth - 1);
    return false;
  }

  function read(piece: string, rows: InputRow[]): void {
    let from = 0;
    for (let at = 0; at < piece.length; at++) {
      const char = piece[at]!;
      if (char === '\n') line++;
      if (phase !== 'item') {
        if (!readOutside(char)) continue;
        from = at;
        itemLine = line;
      }
      if (!readInside(char)) continue;
      rows.push({ line: itemLine, json: item + piece.slice(from, at) });
      item = '';
      phase = char === ',' ? 'between' : 'after';
    }
    if (phase !== 'item') return;
    item += piece.slice(from);
    if (item.length > maxLength)
      throw new MillraceError(
        'TOO_LARGE',
        `${name}:${itemLine} starts an item of more than ${maxLength} characters.`,
      );
  }

  for await (const piece of pieces) yield* yieldRowsBeforeError((rows) => read(piece, rows));
  if (phase !== ('after' as string)) throw errorAt('is where the file ends, before the ] of its array.');
}
