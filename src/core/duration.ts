import { show } from './checks.js';
import { invalid } from './errors.js';

/** Milliseconds, or a string such as `'250ms'`, `'30s'`, `'1h30m'`, `'7d'` or `'1y'`. */
export type Duration = number | string;

const DAY = 86_400_000;
const UNITS: Record<string, number> = {
  ms: 1,
  s: 1000,
  m: 60_000,
  h: 3_600_000,
  d: DAY,
  w: 7 * DAY,
  y: 365 * DAY,
};
const PART = /(\d+(?:\.\d+)?) ?(ms|[smhdwy]) ?/g;
const WHOLE = new RegExp(`^(?:${PART.source})+$`);
export const MAX_DURATION_MS = 100 * 365 * DAY;

export function parseDuration(value: unknown, path: string, min = 0): number {
  const ms = typeof value === 'string' ? parseText(value) : value;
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

function parseText(text: string): number {
  if (/^\d+$/.test(text)) return Number(text);
  if (!WHOLE.test(text)) return NaN;
  let ms = 0;
  for (const [, amount, unit] of text.matchAll(PART)) ms += Number(amount) * UNITS[unit!]!;
  return Math.round(ms);
}

export function formatDuration(ms: number): string {
  const unit = ['d', 'h', 'm', 's'].find((name) => ms > 0 && ms % UNITS[name]! === 0) ?? 'ms';
  return `${ms / UNITS[unit]!}${unit}`;
}

/** A `Date`, epoch milliseconds, or an ISO 8601 time with its offset. */
export type Moment = Date | number | string;

// Without an offset the same text would mean another time on another machine.
const ISO_TIME = /^(\d{4}-\d\d-\d\d)[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)$/;
const LAST_MOMENT = Date.UTC(9999, 11, 31);

export function parseMoment(value: unknown, path: string): number {
  const ms = value instanceof Date ? value.getTime() : typeof value === 'string' ? parseIso(value) : value;
  if (typeof ms === 'number' && ms >= 0 && ms <= LAST_MOMENT) return Math.ceil(ms);
  throw invalid(
    path,
    `must be a Date, epoch milliseconds or a time such as '2030-01-31T09:00:00Z', not ${show(value)}.`,
  );
}

function parseIso(text: string): number {
  const day = ISO_TIME.exec(text)?.[1];
  // Date.parse reads 30 February as a day in March.
  return day !== undefined && new Date(day).toJSON()?.startsWith(day) ? Date.parse(text) : NaN;
}
