// How the JSONata library is set up and how its values are encoded. The event loop and the sandbox both use these
// functions, so that an expression means the same in either place.
import jsonata from 'jsonata';
import type { JsonText } from '../../model/json.js';
import { EXPRESSION_DEPTH } from '../limits.js';
import { isObject, reasonOf } from '../problems.js';

/**
 * Parses JSONata, with `$eval` disabled, or throws an `Error` that says why the source does not parse.
 * `limits.sequence` is the most items that a list may get during an evaluation.
 */
export function compileJsonata(
  source: string,
  limits: { sequence: number; timeout?: number },
): jsonata.Expression {
  let compiled: jsonata.Expression;
  try {
    compiled = jsonata(source, { ...limits, stack: EXPRESSION_DEPTH });
  } catch (error) {
    throw new Error(error instanceof RangeError ? 'it is nested too deeply' : reasonOf(error), {
      cause: error,
    });
  }
  compiled.registerFunction('eval', () => {
    throw new Error('$eval is not available, since data is never evaluated');
  });
  return compiled;
}

/**
 * Encodes an expression's value as JSON, or as the empty string if there is no value. It throws for a number that
 * JSON cannot hold, and for a function. JSONata's functions are objects that refer to the library's internals, so
 * encoding one would expose those.
 */
export function resultJson(value: unknown): JsonText {
  const text = JSON.stringify(value, (_, field: unknown) => {
    if (
      typeof field === 'function' ||
      (isObject(field) && (field._jsonata_lambda || field._jsonata_function))
    ) {
      throw new Error('its result holds a function');
    }
    if (typeof field === 'number' && !Number.isFinite(field)) throw new Error(`its result holds ${field}`);
    return field;
  }) as string | undefined;
  return text ?? '';
}
