import type { PushSpec } from '../../src/core/backend.js';
import { checkName, show } from '../../src/core/checks.js';
import { isMillraceError, MillraceError } from '../../src/core/errors.js';
import { idMaker } from '../../src/core/ids.js';
import { fieldOf } from '../../src/core/json-text.js';
import { checkJsonText } from '../../src/core/json.js';
import type { PushSettings } from '../../src/core/push-options.js';
import { validate, type Schema } from '../../src/core/schema.js';
import { didYouMean } from '../../src/core/suggest.js';
import { isObject } from '../../src/flow/problems.js';
import { wrongCall } from '../failure.js';
import { parseRow } from '../input/read-json.js';
import type { Row } from '../input/rows/row.js';

export interface RowSpec extends PushSpec {
  readonly line: number;
}

export interface SpecOptions {
  readonly name: string;
  readonly type: string;
  readonly settings: PushSettings;
  readonly maxValueBytes: number;
  /** Goes before a row's number, or before its `idField`. */
  readonly id?: string;
  readonly idField?: string;
  readonly keyField?: string;
  readonly schema?: Schema;
  readonly allowsLongIntegers: boolean;
}

export function refusalOfRow(name: string, line: number, cause: string): string {
  return `${name}:${line} is refused: ${cause.replace(/\.?$/, '.')}`;
}

/** By its text, which keeps the digits of a long integer. */
function textOfField(value: unknown, json: string, field: string, flag: string): string {
  const found = isObject(value) && Object.hasOwn(value, field) ? value[field] : undefined;
  if (typeof found === 'number') return fieldOf(json, field)!;
  if (typeof found === 'string' && found !== '') return found;
  const hint = found === undefined && isObject(value) ? didYouMean(field, Object.keys(value)) : '';
  throw wrongCall(
    `${flag} needs text or a number in ${show(field)}, and this row has ${found === undefined ? 'none' : show(found)}.${hint}`,
  );
}

/** Checks rows and makes their pushes. It counts them, so each reading of a file needs one of its own. */
export function specMaker(options: SpecOptions): (row: Row) => RowSpec {
  const { name, type, settings, id: prefix, idField, keyField, schema } = options;
  const newId = idMaker();
  let number = 0;
  return ({ line, json: given }) => {
    const json = given.trim();
    const value = parseRow(json, `${name}:${line}`, options.allowsLongIntegers);
    try {
      const inputJson = checkJsonText(json, 'input', options.maxValueBytes);
      if (schema) validate(schema, value, 'input');
      const own = idField === undefined ? String(++number) : textOfField(value, json, idField, '--id-field');
      const id = prefix === undefined ? (idField === undefined ? newId() : own) : `${prefix}:${own}`;
      const key = keyField && checkName(textOfField(value, json, keyField, '--key-field'), 'its key');
      return {
        line,
        type,
        inputJson,
        id: checkName(id, 'its id'),
        settings: key ? { ...settings, key } : settings,
      };
    } catch (error) {
      if (!isMillraceError(error)) throw error;
      throw new MillraceError(error.code, refusalOfRow(name, line, error.message));
    }
  };
}
