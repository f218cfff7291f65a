// Converts schedules to and from gRPC messages. `to…` makes a message, and `from…` reads one.
import type { RawSchedule, ScheduleSpec } from '../model/schedule.js';
import { withoutUndefined } from '../util/collections.js';
import type * as wire from './messages.generated.js';
import { fromPushOptions, toPushOptions } from './tasks.js';

export function toScheduleSpec(spec: ScheduleSpec): wire.SetScheduleRequest {
  const { name, cron, every, timezone, missed, overlap, type, inputJson, options } = spec;
  return {
    name,
    cron,
    everyMs: every,
    timezone,
    missed,
    overlap,
    type,
    inputJson,
    options: toPushOptions(options),
  };
}

export function fromScheduleSpec(spec: wire.SetScheduleRequest): ScheduleSpec {
  const { name, cron, everyMs, timezone, missed, overlap, type, inputJson, options } = spec;
  return {
    name,
    cron,
    every: everyMs,
    timezone,
    missed: missed as ScheduleSpec['missed'],
    overlap: overlap as ScheduleSpec['overlap'],
    options: options ? withoutUndefined(fromPushOptions(options)) : {},
    type,
    inputJson,
  };
}

export function toSchedule(schedule: RawSchedule): wire.Schedule {
  const { paused, nextRunAt, lastRunAt, lastTaskId, skippedTicks, lastSkippedAt } = schedule;
  return {
    spec: toScheduleSpec(schedule),
    paused,
    nextRunAt,
    lastRunAt,
    lastTaskId,
    skippedTicks,
    lastSkippedAt,
  };
}

export function fromSchedule({ spec, ...progress }: wire.Schedule): RawSchedule {
  return withoutUndefined({ ...fromScheduleSpec(spec!), ...progress });
}
