// The types that the readers of JSON Lines, JSON arrays and tables share.
import type { JsonSchema, JsonText } from '../../../src/for-cli/basics.js';

export const ROW_FORMATS = ['jsonl', 'json', 'csv', 'tsv'] as const;
export type RowFormat = (typeof ROW_FORMATS)[number];

/** One row of a file, which becomes the input of one task. */
export interface InputRow {
  /** The line on which the row starts, counted from 1. */
  readonly line: number;
  /** The row as JSON text. If it was copied from a JSON file, it has not been checked yet. */
  readonly json: JsonText;
}

export interface RowOptions {
  /** What messages call the file. */
  readonly name: string;
  /** The most characters that one row may have. */
  readonly maxLength: number;
  readonly format?: RowFormat;
  /** The task's input schema, which decides the types of a table's cells. */
  readonly schema?: JsonSchema;
  readonly delimiter?: string;
  /** The line of a table's header, or 0 for a single column that has no header. */
  readonly headerLine?: number;
  readonly decimal?: '.' | ',';
  /** Whether to accept an integer that JavaScript would round. */
  readonly allowsLongIntegers?: boolean;
  /** Tells the user about a guess, such as which line is the header. */
  note(text: string): void;
}

/**
 * Yields the rows that `fill` collects. If `fill` throws, it yields the rows collected so far and then throws the
 * error.
 */
export function* yieldRowsBeforeError(fill: (rows: InputRow[]) => void): Generator<InputRow[]> {
  const rows: InputRow[] = [];
  try {
    fill(rows);
  } finally {
    yield rows;
  }
}
