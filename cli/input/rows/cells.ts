// Turns the cells of a CSV or TSV table into JSON. A cell is only text, so the task's input schema decides whether it
// becomes a string, a number, a boolean or nested JSON.
import { isObject, messageOf, type JsonSchema, type JsonText } from '../../../src/for-cli/basics.js';
import type { RowOptions } from './row.js';

const BOOLEAN_WORDS = new Map([
  ...['true', 'yes', '1'].map((word) => [word, 'true'] as const),
  ...['false', 'no', '0'].map((word) => [word, 'false'] as const),
]);
const NUMBER = /^([-+]?)0*(\d+|(?=\.\d))(?:\.(\d*))?([eE][-+]?\d+)?$/;
/** For each decimal mark, the form of a number whose digits are grouped in threes. */
const WITH_THOUSANDS_SEPARATORS = {
  '.': /^[-+]?[1-9]\d{0,2}([,\s']\d{3})+(\.\d*)?$/,
  ',': /^[-+]?[1-9]\d{0,2}([.\s']\d{3})+(,\d*)?$/,
};
/** The schema keywords that suggest that an empty cell means "no value" and not the empty string. */
const TEXT_RULES = ['enum', 'const', 'format', 'pattern', 'minLength', 'default'];

export type CellNumberOptions = Pick<RowOptions, 'decimal' | 'delimiter' | 'allowsLongIntegers'>;

/**
 * Returns a cell as JSON, or undefined to leave the field out. For a bad cell it throws an `Error` whose message
 * completes the sentence "The row has this cell, which ...".
 */
export type TableCellReader = (cell: string) => JsonText | undefined;

const simplified = (name: string): string => name.toLowerCase().replace(/[\s_-]/g, '');

/**
 * Returns a function that finds the schema's property for a column's title. It ignores case, spaces, dashes and
 * underscores, so `Order ID` finds `orderId`. If several properties match and none exactly, it finds nothing.
 */
export function propertyFinder(schema: JsonSchema | undefined): (column: string) => string | undefined {
  const names = Object.keys(isObject(schema?.properties) ? schema.properties : {});
  return (column) => {
    const alike = names.includes(column)
      ? [column]
      : names.filter((name) => simplified(name) === simplified(column));
    return alike.length === 1 ? alike[0] : undefined;
  };
}

/** Returns the JSON types that a schema allows. An empty list means any type. A `$ref` is resolved in `root`. */
export function typesOf(schema: unknown, root: JsonSchema | undefined, depth = 0): string[] {
  if (!isObject(schema) || depth > 10) return [];
  if (schema.type !== undefined) return [schema.type].flat() as string[];
  const values = 'const' in schema ? [schema.const] : schema.enum;
  if (Array.isArray(values)) return values.map((value) => (value === null ? 'null' : typeof value));
  const steps = typeof schema.$ref === 'string' ? schema.$ref.split('/').slice(1) : undefined;
  const parts = steps
    ? [steps.reduce<unknown>((part, step) => (isObject(part) ? part[step] : undefined), root)]
    : [schema.anyOf, schema.oneOf, schema.allOf].flat();
  return parts.flatMap((part) => typesOf(part, root, depth + 1));
}

/**
 * Rewrites a number with a decimal point and no thousands separators. If --decimal is needed to read it, it throws.
 */
function withDecimalPoint(text: string, { decimal, delimiter }: CellNumberOptions): string {
  if (decimal) {
    const plain = WITH_THOUSANDS_SEPARATORS[decimal].test(text)
      ? text.replace(decimal === '.' ? /[,\s']/g : /[.\s']/g, '')
      : text;
    if (decimal === ',' && plain.includes('.'))
      throw new Error('has a point, where --decimal asks for a comma.');
    return decimal === ',' ? plain.replace(',', '.') : plain;
  }
  // Locales that put semicolons between cells often write 1.234 for 1234.
  const mayBeThousands = delimiter === ';' && /^[-+]?[1-9]\d{0,2}\.\d{3}$/.test(text);
  if (!mayBeThousands && !/^[-+]?[\d.]*\d[,\s'][\d.,\s']*\d$/.test(text)) return text;
  throw new Error(
    'has a decimal comma or a thousands separator. Give --decimal , or --decimal . to say which mark is the decimal one.',
  );
}

function numberOf(text: string, isInteger: boolean, options: CellNumberOptions): JsonText {
  const [whole, sign, digits, fraction, exponent = ''] =
    NUMBER.exec(withDecimalPoint(text.replace('\u2212', '-'), options)) ?? [];
  if (whole === undefined) throw new Error('is not a number.');
  const json = `${sign === '-' ? '-' : ''}${digits || '0'}${fraction ? `.${fraction}` : ''}${exponent}`;
  if (isInteger && fraction && exponent)
    throw new Error(
      'is how a spreadsheet shows a long integer, whose last digits are lost. Save the column as text.',
    );
  const isRounded =
    fraction || exponent ? !Number.isFinite(Number(json)) : !Number.isSafeInteger(Number(json));
  if (isRounded && !options.allowsLongIntegers)
    throw new Error('is too large for JavaScript, which would round it. Have the task take it as a string.');
  return json;
}

/** Returns the reader for one column. A cell stays text unless the column's schema allows no string. */
export function cellReader(
  schema: unknown,
  root: JsonSchema | undefined,
  isRequired: boolean,
  options: CellNumberOptions,
): TableCellReader {
  const types = typesOf(schema, root);
  const emptyValue = types.includes('null') ? 'null' : undefined;
  if (types.length === 0 || types.includes('string')) {
    const takesEmpty =
      (isRequired && !emptyValue) ||
      !isObject(schema) ||
      !TEXT_RULES.some((rule) => JSON.stringify(schema).includes(`"${rule}":`));
    return (cell) => (cell === '' && !takesEmpty ? emptyValue : JSON.stringify(cell));
  }
  const isNumber = types.includes('number') || types.includes('integer');
  return (cell) => {
    const text = cell.trim();
    if (text === '') return emptyValue;
    const booleanJson =
      types.includes('boolean') && !(isNumber && /^\d/.test(text))
        ? BOOLEAN_WORDS.get(text.toLowerCase())
        : undefined;
    if (booleanJson) return booleanJson;
    if (isNumber) return numberOf(text, !types.includes('number'), options);
    if (types.includes('boolean'))
      throw new Error('is neither true nor false. Write true, false, yes, no, 1 or 0.');
    try {
      JSON.parse(text);
      return text;
    } catch (error) {
      throw new Error(`must be JSON, since the task wants an ${types[0]!}: ${messageOf(error)}.`, {
        cause: error,
      });
    }
  };
}
