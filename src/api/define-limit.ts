import { checkArray, show } from '../model/checks.js';
import { invalid } from '../model/errors.js';
import { MAX_SHARED_LIMITS, parseNamedLimit, type Limit, type LimitOptions } from '../model/task-limits.js';

/** The key that marks an object as a named limit. It is a registered symbol, so other copies of the package know it. */
const LIMIT_MARK = Symbol.for('millrace.limit');

/**
 * Defines a limit that several task types share, such as that of an API which they all call. List it in the `limits` of
 * each type. With neither `concurrency` nor `rateLimit`, it limits nothing until `setLimits` gives it a value.
 *
 * @example
 * const openai = limit({ name: 'openai', concurrency: 25, rateLimit: { max: 500, per: '1m' } });
 */
export function limit(options: LimitOptions & { name: string }): Limit {
  return Object.freeze({ ...parseNamedLimit(options, 'limit'), [LIMIT_MARK]: true });
}

export function isLimit(value: unknown): value is Limit {
  return typeof value === 'object' && value !== null && LIMIT_MARK in value;
}

/** Checks the option `limits` of a task. Returns undefined if it lists none. */
export function checkLimitList(limits: readonly Limit[], path: string): Limit[] | undefined {
  if (checkArray(limits, path).length > MAX_SHARED_LIMITS)
    throw invalid(path, `lists ${limits.length} limits, and a type can have at most ${MAX_SHARED_LIMITS}.`);
  limits.forEach((each, index) => {
    if (!isLimit(each)) throw invalid(`${path}[${index}]`, `must be made by limit(), not ${show(each)}.`);
    if (limits.findIndex(({ name }) => name === each.name) < index)
      throw invalid(`${path}[${index}]`, `repeats the limit ${JSON.stringify(each.name)}.`);
  });
  return limits.length > 0 ? limits.slice() : undefined;
}
