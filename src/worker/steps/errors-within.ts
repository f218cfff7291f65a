import { MAX_STEPS } from '../../model/limits.js';
import { readSafely } from '../../model/stored-error.js';

/** Returns a thrown value, its causes and, for an `AggregateError`, its errors, all at any depth. It never throws. */
export function errorsWithin(thrown: unknown): unknown[] {
  const found = new Set([thrown]);
  // A set's iterator also visits what is added meanwhile. The bound is for a getter that makes a new cause each time.
  for (const error of found) {
    if (found.size > 2 * MAX_STEPS) break;
    const errors = readSafely(error, 'errors');
    for (const inner of [readSafely(error, 'cause'), ...(Array.isArray(errors) ? (errors as unknown[]) : [])])
      if (typeof inner === 'object' && inner !== null) found.add(inner);
  }
  return Array.from(found);
}
