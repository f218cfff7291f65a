// Checks the rows of `push --each`, and makes from each row the `PushSpec` that the queue takes.
import {
  checkJsonText,
  checkName,
  didYouMean,
  jsonFieldOf,
  createIdGenerator,
  isMillraceError,
  isObject,
  MillraceError,
  show,
  type PushSettings,
  type PushSpec,
  type Schema,
} from '../../src/for-cli/basics.js';
import { validate } from '../../src/for-cli/schemas.js';
import { usageError } from '../failure.js';
import { parseRow } from '../input/read-json.js';
import type { InputRow } from '../input/rows/row.js';
import type { PushedTask } from '../output/pushed-task.js';
import type { FieldReader } from './row-settings.js';

export interface RowSpec extends PushSpec {
  /** The line of the file on which the row starts. */
  readonly line: number;
}

/** A row that the queue has taken, with the task that stands for it. */
export interface PushedRow extends PushedTask {
  readonly line: number;
}

export interface RowSpecOptions {
  /** What messages call the file. */
  readonly name: string;
  readonly type: string;
  readonly settingsOf: (read: FieldReader) => PushSettings;
  readonly maxValueBytes: number;
  /** The value of --id. It is the prefix of each task's id, before the row's number or the value of its `idField`. */
  readonly id?: string;
  readonly idField?: string;
  readonly schema?: Schema;
  readonly allowsLongIntegers: boolean;
}

export function refusalOfRow(name: string, line: number, cause: string): string {
  return `${name}:${line} is refused: ${/[.?]$/.test(cause) ? cause : `${cause}.`}`;
}

/**
 * Returns a row's field as text, for an id, a key or a group. A number is copied from the JSON text, so a long one
 * keeps its digits.
 */
function textOfField(value: unknown, json: string, field: string, flag: string): string {
  const found = isObject(value) && Object.hasOwn(value, field) ? value[field] : undefined;
  if (typeof found === 'number') return jsonFieldOf(json, field)!;
  if (typeof found === 'string' && found !== '') return found;
  const hint = found === undefined && isObject(value) ? didYouMean(field, Object.keys(value)) : '';
  throw usageError(
    `${flag} needs text or a number in ${show(field)}, and this row has ${found === undefined ? 'none' : show(found)}.${hint}`,
  );
}

/**
 * Returns a function that checks a row and makes its task. The function numbers the rows, so each reading of a file
 * needs a new one.
 */
export function specMaker(options: RowSpecOptions): (row: InputRow) => RowSpec {
  const { name, type, settingsOf, id: prefix, idField, schema } = options;
  const newId = createIdGenerator();
  let rowNumber = 0;
  return ({ line, json: given }) => {
    const json = given.trim();
    const value = parseRow(json, `${name}:${line}`, options.allowsLongIntegers);
    try {
      const inputJson = checkJsonText(json, 'input', options.maxValueBytes);
      if (schema) validate(schema, value, 'input');
      const rowId =
        idField === undefined ? String(++rowNumber) : textOfField(value, json, idField, '--id-field');
      const id = prefix === undefined ? (idField === undefined ? newId() : rowId) : `${prefix}:${rowId}`;
      return {
        line,
        type,
        inputJson,
        id: checkName(id, 'its id'),
        hasNewId: (prefix ?? idField) === undefined,
        settings: settingsOf((field, flag) => textOfField(value, json, field, flag)),
      };
    } catch (error) {
      if (!isMillraceError(error)) throw error;
      throw new MillraceError(error.code, refusalOfRow(name, line, error.message));
    }
  };
}
