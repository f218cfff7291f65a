// Works out when a schedule's ticks are, and what each of them pushes.
import type { PushSpec } from '../model/backend.js';
import type { RawSchedule, ScheduleSpec } from '../model/schedule.js';
import { cronOf } from './cron.js';

/** A schedule as its entry holds it. */
export interface StoredSchedule extends RawSchedule {
  /**
   * The tick that was next when the schedule was paused. An interval goes on from it, so that a backfill finds the same
   * ticks before, during and after a pause. Release 0.1.0 does not write it.
   */
  pausedTick?: number;
}

/** Returns the first tick after `time`. An interval is counted from `origin`, so that it does not drift. */
export function tickAfter({ cron, every, timezone }: ScheduleSpec, origin: number, time: number): number {
  if (every === undefined) return cronOf(cron!, timezone).after(time);
  return origin + (Math.floor((time - origin) / every) + 1) * every;
}

/** Returns one of the schedule's ticks, from which `tickAfter` can count, if any is known. */
export function originOf({ nextRunAt, pausedTick, lastRunAt }: StoredSchedule): number | undefined {
  return nextRunAt ?? pausedTick ?? lastRunAt;
}

/** Returns the push for a tick. Its id names the tick, so one tick cannot create two tasks. */
export function pushOfTick(
  { name, type, inputJson, options, overlap }: ScheduleSpec,
  tick: number,
): PushSpec {
  // Dropping ticks does not hold back a task that is pushed by hand, backfilled or retried. A shared key does.
  const settings = overlap === 'skip' ? { ...options, key: options.key ?? `schedule:${name}` } : options;
  return { id: `${name}@${new Date(tick).toISOString()}`, type, inputJson, settings, scheduledAt: tick };
}
