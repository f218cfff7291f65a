// The times at which a cron expression fires, above all around the changes to and from daylight saving time.
import { expect, test } from 'vitest';
import { Cron } from '#internal/queue/cron.js';

const NEW_YORK = 'America/New_York';
const MINUTE = 60_000;

/** Returns the next `count` ticks after `from`, in UTC and written as `MM-DDTHH:mm`. */
function ticks(line: string, timezone: string, from: string, count: number) {
  const cron = new Cron(line, timezone);
  let time = Date.parse(from);
  return Array.from({ length: count }, () => {
    time = cron.after(time);
    return new Date(time).toISOString().slice(5, 16);
  });
}

test('a daily time that the spring change skips runs once, an hour later on the wall clock', () => {
  expect(ticks('30 2 * * *', NEW_YORK, '2026-03-07T00:00Z', 3)).toEqual([
    '03-07T07:30',
    '03-08T07:30',
    '03-09T06:30',
  ]);
});

test('a daily time that the autumn change repeats runs once, the first time', () => {
  expect(ticks('30 1 * * *', NEW_YORK, '2026-10-31T00:00Z', 3)).toEqual([
    '10-31T05:30',
    '11-01T05:30',
    '11-02T06:30',
  ]);
});

test.each([
  ['30 2 * * *', '2026-03-08T04:00Z', '2026-03-08T07:30Z', '2026-03-09T06:30Z'],
  ['30 1 * * *', '2026-11-01T03:00Z', '2026-11-01T05:30Z', '2026-11-02T06:30Z'],
])('%s gives the same ticks whenever it is asked', (line, from, first, second) => {
  const cron = new Cron(line, NEW_YORK);
  for (let time = Date.parse(from); time < Date.parse(from) + 360 * MINUTE; time += 10 * MINUTE) {
    expect(cron.after(time)).toBe(Date.parse(time < Date.parse(first) ? first : second));
  }
});

test.each(['2026-03-08T05:50Z', '2026-11-01T04:50Z'])('every minute stays every minute from %s', (from) => {
  const cron = new Cron('* * * * *', NEW_YORK);
  for (let time = Date.parse(from); time < Date.parse(from) + 140 * MINUTE; time += MINUTE) {
    expect(cron.after(time)).toBe(time + MINUTE);
  }
});

test('every second stays every second around both changes', () => {
  const cron = new Cron('* * * * * *', NEW_YORK);
  for (const moment of [
    '2026-03-08T06:59:59Z',
    '2026-03-08T12:00:00Z',
    '2026-11-01T05:59:59Z',
    '2026-11-01T12:00:00Z',
  ]) {
    expect(cron.after(Date.parse(moment))).toBe(Date.parse(moment) + 1000);
  }
});

test('handles a half-hour change, a leap day, and a tick months away', () => {
  expect(ticks('15 2 * * *', 'Australia/Lord_Howe', '2026-10-02T00:00Z', 3)).toEqual([
    '10-02T15:45',
    '10-03T15:45',
    '10-04T15:15',
  ]);
  expect(new Date(new Cron('0 0 29 2 *').after(Date.parse('2026-01-01T00:00Z'))).getUTCFullYear()).toBe(2028);
  expect(ticks('0 9 1 1,7 *', NEW_YORK, '2026-01-02T00:00Z', 2)).toEqual(['07-01T13:00', '01-01T14:00']);
});
