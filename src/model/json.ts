// Turns inputs, outputs and other values of users into JSON text. Every value becomes JSON, in local mode too, so that
// all modes behave alike. A value that `JSON.stringify` would silently garble or drop, such as a `Map` or NaN, is
// refused with an error that gives its path.
import { isDeepStrictEqual, types } from 'node:util';
import { invalid, messageOf, MillraceError } from './errors.js';
import { MAX_JSON_DEPTH } from './limits.js';

/** JSON text. The empty string stands for no value, which is `undefined` once decoded. */
export type JsonText = string;

/**
 * Encodes a user's value as JSON. It throws `INVALID_INPUT` for a value that JSON cannot hold, and `TOO_LARGE` for one
 * that is over `maxBytes` or nested too deeply. `path` names the value in those errors.
 */
export function encodeJson(value: unknown, path: string, maxBytes: number): JsonText {
  if (value === undefined) return '';
  // Numbers are common outputs, such as counts and ids, and the general path takes ten times as long for them.
  if (Number.isFinite(value)) return checkSize(String(value), path, maxBytes);
  let defect: JsonDefect | undefined;
  let text: string | undefined;
  try {
    defect = findDefect(value, '', []);
    if (!defect) text = JSON.stringify(value);
  } catch (error) {
    throw invalid(path, `cannot be turned into JSON: ${messageOf(error)}`);
  }
  if (defect) throw defectError(defect, path);
  return checkSize(text ?? '', path, maxBytes);
}

export function decodeJson(text: JsonText | undefined): unknown {
  return text ? JSON.parse(text) : undefined;
}

/** Checks JSON text from another program against the limits of `encodeJson`, and returns the text unchanged. */
export function checkJsonText(text: JsonText, path: string, maxBytes: number): JsonText {
  checkSize(text, path, maxBytes);
  let value: unknown;
  try {
    value = decodeJson(text);
  } catch (error) {
    throw invalid(path, `is not JSON: ${messageOf(error)}`);
  }
  const defect = value === undefined ? undefined : findDefect(value, '', []);
  if (defect) throw defectError(defect, path);
  return text;
}

/** Tests whether two JSON texts hold the same value, whatever their spacing and the order of their keys. */
export function isSameJson(a: JsonText, b: JsonText): boolean {
  if (a === b) return true;
  // Parsing rounds long integers, so their digits are compared as text.
  const longDigits = (text: string): string => (text.match(/\d{16,}/g) ?? []).sort().join();
  return isDeepStrictEqual(decodeJson(a), decodeJson(b)) && longDigits(a) === longDigits(b);
}

/** Formats a path as JavaScript would write it, such as `input.items[2]["unit price"]`. */
export function joinPath(root: string, keys: readonly PropertyKey[]): string {
  const formatKey = (key: PropertyKey): string => {
    if (typeof key !== 'string') return `[${String(key)}]`;
    return /^[A-Za-z_$][\w$]*$/.test(key) ? `.${key}` : `[${JSON.stringify(key)}]`;
  };
  return root + keys.map(formatKey).join('');
}

function checkSize(text: JsonText, path: string, maxBytes: number): JsonText {
  // A UTF-16 code unit takes at most three bytes, so short text needs no counting.
  if (text.length * 3 <= maxBytes || Buffer.byteLength(text) <= maxBytes) return text;
  throw new MillraceError(
    'TOO_LARGE',
    `${path} is ${Buffer.byteLength(text)} bytes as JSON; the limit is ${maxBytes}. ` +
      'Store large data elsewhere and pass a reference to it.',
    { path },
  );
}

/** A part of a value that cannot be encoded. */
interface JsonDefect {
  /** The keys that lead to the part, innermost first. They are added as the search returns. */
  readonly keys: PropertyKey[];
  /** The rest of the error message, after the part's path. */
  readonly complaint: string;
}

const TOO_DEEP = `is nested more than ${MAX_JSON_DEPTH} levels deep. Flatten it.`;

function defectError({ keys, complaint }: JsonDefect, root: string): MillraceError {
  const path = joinPath(root, keys.reverse());
  if (complaint !== TOO_DEEP) return invalid(path, complaint);
  // The whole path has hundreds of keys, so the message shows only its start.
  return new MillraceError('TOO_LARGE', `${joinPath(root, keys.slice(0, 4))}… ${complaint}`, { path });
}

function notJson(what: string, advice: string): JsonDefect {
  return { keys: [], complaint: `is ${what}, which JSON cannot hold. ${advice}` };
}

/**
 * Returns the first part of `value` that cannot be encoded. `key` is the value's key in its parent, and a number if
 * that parent is an array. `ancestors` are the objects around the value, which reveal a cycle and the depth.
 */
function findDefect(value: unknown, key: string | number, ancestors: object[]): JsonDefect | undefined {
  switch (typeof value) {
    case 'string':
    case 'boolean':
      return undefined;
    case 'number':
      return Number.isFinite(value) ? undefined : notJson(String(value), 'Use null or a string.');
    case 'undefined':
      return typeof key === 'number' ? notJson('undefined in an array', 'Use null.') : undefined;
    case 'bigint':
      return notJson('a BigInt', 'Send it as a string.');
    case 'object':
      return value === null ? undefined : findDefectInObject(value, key, ancestors);
    default:
      return notJson(`a ${typeof value}`, 'Leave it out.');
  }
}

/** Searches what `JSON.stringify` would encode for an object: the result of its `toJSON` method, if it has one. */
function findDefectInObject(
  value: object,
  key: string | number,
  ancestors: object[],
): JsonDefect | undefined {
  const { toJSON } = value as { toJSON?: unknown };
  if (typeof toJSON !== 'function') return findDefectInFields(value, ancestors);
  if (Buffer.isBuffer(value)) return notJson('a Buffer', 'Send it as a base64 string.');
  if (types.isDate(value) && Number.isNaN(value.getTime())) return notJson('an invalid Date', 'Use null.');
  const replaced: unknown = toJSON.call(value, String(key));
  return typeof replaced === 'object' && replaced !== null
    ? findDefectInFields(replaced, ancestors)
    : findDefect(replaced, key, ancestors);
}

function findDefectInFields(value: object, ancestors: object[]): JsonDefect | undefined {
  const isArray = Array.isArray(value);
  if (!isArray && Object.getPrototypeOf(value) !== Object.prototype) {
    // An instance of a user's class has the tag `Object` and is accepted. A `Map` or an `Error` has another tag.
    const kind = Object.prototype.toString.call(value).slice('[object '.length, -1);
    if (kind !== 'Object') {
      return notJson(`${/^[AEIO]/.test(kind) ? 'an' : 'a'} ${kind}`, 'Use a plain object or an array.');
    }
  }
  if (ancestors.includes(value)) return notJson('a cycle', 'Refer to the outer value by an id.');
  if (ancestors.length === MAX_JSON_DEPTH) return { keys: [], complaint: TOO_DEEP };
  ancestors.push(value);
  for (const key of isArray ? value.keys() : Object.keys(value)) {
    const defect = findDefect((value as Record<PropertyKey, unknown>)[key], key, ancestors);
    if (defect) {
      defect.keys.push(key);
      return defect;
    }
  }
  ancestors.pop();
  return undefined;
}
