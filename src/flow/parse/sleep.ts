import { parseDuration, parseMoment } from '../../model/duration.js';

/**
 * Returns the time at which a node's `sleep` ends, in milliseconds since the epoch. `value` is a duration, which
 * counts from `now`, or an ISO time. Any other value throws an error that names `path`.
 */
export function wakeTime(value: unknown, path: string, now: number): number {
  const isMoment = typeof value === 'string' && /^\d{4}-/.test(value);
  return isMoment ? parseMoment(value, path) : now + parseDuration(value, path);
}
