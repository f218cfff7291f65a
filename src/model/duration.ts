// The two ways in which users give times in options: a `Duration` is a length of time, and a `Moment` is a point in
// time. Both are parsed to whole milliseconds.
import { types } from 'node:util';
import { show } from './checks.js';
import { invalid } from './errors.js';

/**
 * A length of time: a number of milliseconds, or a string such as `'250ms'`, `'30s'`, `'1h30m'` or `'7d'`. The units
 * are `ms`, `s`, `m`, `h`, `d`, `w` and `y` (365 days).
 */
export type Duration = number | string;

const DAY_MS = 86_400_000;
const UNIT_MS: Record<string, number> = {
  ms: 1,
  s: 1000,
  m: 60_000,
  h: 3_600_000,
  d: DAY_MS,
  w: 7 * DAY_MS,
  y: 365 * DAY_MS,
};
const DURATION_PART = /(\d+(?:\.\d+)?) ?(ms|[smhdwy]) ?/g;
const DURATION_TEXT = new RegExp(`^(?:${DURATION_PART.source})+$`);
export const MAX_DURATION_MS = 100 * 365 * DAY_MS;

/** Checks a `Duration` of at least `min` milliseconds and returns it in milliseconds. `path` names it in errors. */
export function parseDuration(value: unknown, path: string, min = 0): number {
  const ms = typeof value === 'string' ? parseDurationText(value) : value;
  if (typeof ms !== 'number' || Number.isNaN(ms)) {
    throw invalid(
      path,
      `must be milliseconds or a duration such as '250ms', '30s', '5m', '2h' or '7d', not ${show(value)}.`,
    );
  }
  if (ms < min) throw invalid(path, `must be at least ${min} ms, not ${show(value)}.`);
  if (ms > MAX_DURATION_MS) throw invalid(path, `must be at most 100 years, not ${show(value)}.`);
  return Math.ceil(ms);
}

/** Returns NaN for text that is not a duration. */
function parseDurationText(text: string): number {
  if (/^\d+$/.test(text)) return Number(text);
  if (!DURATION_TEXT.test(text)) return NaN;
  let ms = 0;
  for (const [, amount, unit] of text.matchAll(DURATION_PART)) ms += Number(amount) * UNIT_MS[unit!]!;
  return Math.round(ms);
}

/** Formats a duration in the largest unit, up to days, that divides it evenly: 90,000 becomes `90s`. */
export function formatDuration(ms: number): string {
  const unit = ['d', 'h', 'm', 's'].find((name) => ms > 0 && ms % UNIT_MS[name]! === 0) ?? 'ms';
  return `${ms / UNIT_MS[unit]!}${unit}`;
}

/**
 * A point in time: a `Date`, epoch milliseconds, or an ISO 8601 time with an offset, such as `'2030-01-31T09:00:00Z'`.
 */
export type Moment = Date | number | string;

// The offset is required, because without it the same text would mean another time on another machine.
const ISO_TIME = /^(\d{4}-\d\d-\d\d)[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)$/;
const LAST_MOMENT = Date.UTC(9999, 11, 31);

/** Checks a `Moment` and returns it in epoch milliseconds. `path` names it in errors. */
export function parseMoment(value: unknown, path: string): number {
  const ms = types.isDate(value) ? value.getTime() : typeof value === 'string' ? parseIso(value) : value;
  if (typeof ms === 'number' && ms >= 0 && ms <= LAST_MOMENT) return Math.ceil(ms);
  throw invalid(
    path,
    `must be a Date, epoch milliseconds or a time such as '2030-01-31T09:00:00Z', not ${show(value)}.`,
  );
}

function parseIso(text: string): number {
  const day = ISO_TIME.exec(text)?.[1];
  // `Date.parse` reads 30 February as a day in March, so the day is checked by formatting it again.
  return day !== undefined && new Date(day).toJSON()?.startsWith(day) ? Date.parse(text) : NaN;
}
