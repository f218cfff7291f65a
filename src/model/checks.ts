// Checks of the arguments and options that users pass. Each `check…` function takes a `path`, which is the name by
// which its error message calls the value, such as `options.retry.attempts`. It throws a `MillraceError` for a bad
// value, and most of them return a good one.
import { inspect } from 'node:util';
import { didYouMean } from '../util/suggest.js';
import { invalid, MillraceError } from './errors.js';
import { LEASES_TYPE, MAX_NAME_BYTES } from './limits.js';

/** Formats any value as a short, single line for an error message. */
export function show(value: unknown): string {
  return inspect(value, { depth: 0, maxStringLength: 60, maxArrayLength: 3, breakLength: Infinity });
}

/** Checks that the value is an object with only `known` keys, so that a misspelt option is never ignored. */
export function checkKeys(value: unknown, known: readonly string[], path: string): void {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) {
    throw invalid(path, `must be an object, not ${show(value)}.`);
  }
  for (const key of Object.keys(value)) {
    if (known.includes(key)) continue;
    const hint = didYouMean(key, known) || ` The options are: ${known.join(', ')}.`;
    throw invalid(`${path}.${key}`, `is not an option.${hint}`);
  }
}

export function checkNumber(value: unknown, path: string, min: number, max = Infinity): number {
  if (typeof value === 'number' && Number.isFinite(value) && value >= min && value <= max) return value;
  throw invalid(path, `must be a number ${rangeText(min, max)}, not ${show(value)}.`);
}

export function checkInteger(value: unknown, path: string, min: number, max = Infinity): number {
  if (typeof value === 'number' && Number.isSafeInteger(value) && value >= min && value <= max) return value;
  throw invalid(path, `must be a whole number ${rangeText(min, max)}, not ${show(value)}.`);
}

function rangeText(min: number, max: number): string {
  return max === Infinity ? `of ${min} or more` : `from ${min} to ${max}`;
}

export function checkText(value: unknown, path: string): string {
  if (typeof value !== 'string') throw invalid(path, `must be a string, not ${show(value)}.`);
  return value;
}

/** Checks an id, a type or a key. Any string will do that is not empty, not too long, and survives UTF-8. */
export function checkName(value: unknown, path: string, maxBytes = MAX_NAME_BYTES): string {
  const name = checkText(value, path);
  if (name === '') throw invalid(path, 'must not be empty.');
  if (!name.isWellFormed()) throw invalid(path, 'holds half of a surrogate pair, which is not text.');
  // A UTF-16 code unit takes at most three bytes, so a short name needs no counting.
  if (name.length * 3 > maxBytes && Buffer.byteLength(name) > maxBytes) {
    const message = `${path} is ${Buffer.byteLength(name)} bytes long; the limit is ${maxBytes}.`;
    throw new MillraceError('TOO_LARGE', message, { path });
  }
  return name;
}

/**
 * Checks the name of a type that is about to get a handler or be paused. It refuses the reserved name under which the
 * workers' leases travel, because handling or pausing that type would disturb them.
 */
export function checkTypeName(value: unknown, path: string): string {
  if (value === LEASES_TYPE) throw invalid(path, `must not be "${LEASES_TYPE}", which Millrace uses itself.`);
  return checkName(value, path);
}

export function checkChoice<T extends string>(value: unknown, choices: readonly T[], path: string): T {
  if (choices.includes(value as T)) return value as T;
  throw invalid(path, `must be one of ${choices.join(', ')}, not ${show(value)}.`);
}

export function checkFunction<T>(value: T, path: string): T {
  if (typeof value !== 'function') throw invalid(path, `must be a function, not ${show(value)}.`);
  return value;
}

export function checkMethods<T>(value: T, methods: readonly (keyof T & string)[], path: string): T {
  for (const method of methods) checkFunction(value?.[method], `${path}.${method}`);
  return value;
}

export function checkArray<T>(value: readonly T[], path: string): readonly T[] {
  if (!Array.isArray(value)) throw invalid(path, `must be an array, not ${show(value)}.`);
  return value;
}

/** Applies `check` to an optional value, and returns undefined if the value was not given. */
export function optional<T, R>(value: T | undefined, check: (value: T) => R): R | undefined {
  return value === undefined ? undefined : check(value);
}
