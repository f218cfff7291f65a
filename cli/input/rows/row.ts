import type { JsonText } from '../../../src/core/json.js';
import type { JsonSchema } from '../../../src/core/schema.js';

export const FORMATS = ['jsonl', 'json', 'csv', 'tsv'] as const;
export type Format = (typeof FORMATS)[number];

export interface Row {
  /** Where it starts, from 1. */
  readonly line: number;
  /** Not yet checked, where it comes from JSON. */
  readonly json: JsonText;
}

export interface RowOptions {
  /** What messages call the file. */
  readonly name: string;
  readonly maxLength: number;
  readonly format?: Format;
  /** The task's, which says what the cells of a table mean. */
  readonly schema?: JsonSchema;
  readonly delimiter?: string;
  /** 0 for a column of values without one. */
  readonly headerLine?: number;
  readonly decimal?: '.' | ',';
  /** Lets an integer through that JavaScript would round. */
  readonly allowsLongIntegers?: boolean;
  /** For what was guessed. */
  note(text: string): void;
}

/** Gives the rows that come before a fault, and then throws it. */
export function* upToFault(fill: (rows: Row[]) => void): Generator<Row[]> {
  const rows: Row[] = [];
  try {
    fill(rows);
  } finally {
    yield rows;
  }
}
