// The range and the answer of a backfill, which pushes the tasks of a schedule's past ticks.
import { checkKeys, optional, show } from './checks.js';
import { parseMoment, type Moment } from './duration.js';
import { invalid } from './errors.js';

/**
 * The ticks to backfill. Both ends are included. Besides a `Date`, epoch milliseconds or an ISO time with an offset, an
 * end can be a day such as `'2030-01-31'` or a time such as `'2030-01-31T09:00'`, in the schedule's time zone.
 */
export interface BackfillRange {
  from: Moment;
  /** The default is now. A day counts to its end. Ticks that are still to come are left to the schedule. */
  to?: Moment;
}

/** A range whose ends have been checked. They are text, because only the engine knows the schedule's time zone. */
export interface BackfillSpec {
  readonly from: string;
  readonly to?: string;
}

export interface BackfillResult {
  /** The ids of the tasks of all ticks in the range, oldest first. */
  readonly ids: string[];
  /** How many of those ticks had no task when the call began. */
  readonly pushed: number;
}

/** One end of a range. With `moment`, `ms` is a timestamp. Otherwise it is a clock's reading, written as if it were UTC. */
export interface RangeEnd {
  readonly kind: 'moment' | 'wallTime' | 'day';
  readonly ms: number;
}

const DAY = /^\d{4}-\d\d-\d\d$/;
const WALL_TIME = /^\d{4}-\d\d-\d\d[T ][\d:.]+$/;

export function parseRangeEnd(value: unknown, path: string): RangeEnd {
  const text = typeof value === 'string' ? value : '';
  try {
    if (DAY.test(text)) return { kind: 'day', ms: parseMoment(`${text}T00:00Z`, path) };
    if (WALL_TIME.test(text)) return { kind: 'wallTime', ms: parseMoment(`${text}Z`, path) };
    return { kind: 'moment', ms: parseMoment(value, path) };
  } catch {
    throw invalid(
      path,
      `must be a day such as '2030-01-31', or a time such as '2030-01-31T09:00' or '2030-01-31T09:00:00Z', not ${show(value)}.`,
    );
  }
}

export function parseBackfillRange(range: unknown): BackfillSpec {
  checkKeys(range, ['from', 'to'], 'range');
  const { from, to } = range as BackfillRange;
  const textOf = (value: Moment, path: string): string => {
    const { ms } = parseRangeEnd(value, path);
    return typeof value === 'string' ? value : new Date(ms).toISOString();
  };
  return { from: textOf(from, 'range.from'), to: optional(to, (end) => textOf(end, 'range.to')) };
}
