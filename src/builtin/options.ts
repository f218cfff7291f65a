// The options that all built-in tasks share, and the checks for the options of each.

import { checkArray, checkInteger, checkKeys, checkText, show } from '../model/checks.js';
import { invalid } from '../model/errors.js';
import type { CommonTaskOptions } from '../model/task.js';

const SHARED = ['retry', 'timeout', 'rateLimit', 'concurrency'] as const;
const DEFAULT_MAX_BYTES = 1024 * 1024;

type Shared = Pick<CommonTaskOptions<string>, (typeof SHARED)[number]>;

/** The options that every built-in task takes. They mean what they mean in `task()`. */
export interface BuiltinOptions<Name extends string> extends Shared {
  name?: Name;
}

/**
 * Refuses unknown options, and returns those that go to `task()`. `kind` is the name of the built-in task, which is
 * also the default name of its type. `own` lists the options that only this kind takes.
 */
export function taskOptions<Name extends string>(
  kind: string,
  options: BuiltinOptions<Name>,
  own: readonly string[],
): Shared & { name: Name } {
  checkKeys(options, [...own, 'name', ...SHARED], kind);
  const { name = kind as Name, retry, timeout, rateLimit, concurrency } = options;
  return { name, retry, timeout, rateLimit, concurrency };
}

export function checkTexts(list: readonly string[], path: string): string[] {
  return checkArray(list, path).map((entry, index) => checkText(entry, `${path}[${index}]`));
}

export function checkAllowList(allow: readonly string[], path: string): string[] {
  const entries = checkTexts(allow, path);
  if (entries.length === 0) throw invalid(path, 'is empty, so every task would be refused.');
  return entries;
}

export function checkByteLimit(limit: number | undefined, path: string): number {
  return checkInteger(limit ?? DEFAULT_MAX_BYTES, path, 1);
}

/** Checks that `value` is an object of strings, and copies it. The strings may be secrets, so no error shows one. */
export function checkSecrets(value: Readonly<Record<string, string>>, path: string): Record<string, string> {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) {
    throw invalid(path, 'must be an object of strings.');
  }
  for (const [name, text] of Object.entries(value)) {
    if (typeof text !== 'string') throw invalid(path, `needs a string for ${show(name)}.`);
  }
  return { ...value };
}
