// How long a worker waits to gather more outcomes before its next exchange with the store. Each row has the recent
// handlers' durations, the number of running handlers, and the expected wait in milliseconds.
import { expect, test } from 'vitest';
import { ExchangePacer } from '#internal/worker/exchange-pacer.js';

const repeat = (count: number, ms: number) => Array<number>(count).fill(ms);

test.each([
  ['handlers of 35 ms in 50 slots', repeat(500, 35), 50, 3],
  ['handlers of 9 ms in 50 slots', repeat(500, 9), 50, 0],
  ['handlers of a minute in 50 slots', repeat(500, 60_000), 50, 5],
  ['handlers of 60 ms in too few slots for two to end together', repeat(500, 60), 4, 0],
  ['quick handlers', repeat(500, 1), 50, 0],
  ['quick handlers, and then one of a minute', [...repeat(500, 1), 60_000], 50, 0],
])('the pause after %s', (_, durations, running, expected) => {
  const pace = new ExchangePacer();
  for (const ms of durations) pace.record(ms);
  expect(pace.pauseMs(running)).toBe(expected);
});
