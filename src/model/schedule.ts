// The options and records of schedules, which push a task again and again. The code that stores schedules and pushes
// their tasks is in src/queue.
import { withoutUndefined } from '../util/collections.js';
import { checkChoice, checkKeys, checkName, checkText, optional } from './checks.js';
import { parseDuration, type Duration } from './duration.js';
import { invalid } from './errors.js';
import { decodeJson, type JsonText } from './json.js';
import { parsePushSettings, type PushOptions, type PushSettings } from './push-options.js';

export const MISSED_RULES = ['once', 'skip'] as const;
export const OVERLAP_RULES = ['allow', 'skip'] as const;

/** When a schedule pushes its task. Each such time is a tick. Give either `cron` or `every`. */
export interface ScheduleTiming {
  /** A cron expression such as `'30 2 * * *'`. It has five fields, or six with the seconds first. */
  cron?: string;
  /** The time from one tick to the next, such as `'5m'`. It must be at least 10 ms. */
  every?: Duration;
  /** The time zone of `cron`, as an IANA name such as `Europe/Paris`. The default is UTC. */
  timezone?: string;
  /**
   * What to do about ticks that passed while no process was running. `once`, the default, pushes one task for all of
   * them. `skip` pushes no task for a tick that is more than 10 s late.
   */
  missed?: (typeof MISSED_RULES)[number];
  /**
   * What to do about a tick while the task of the last one is unfinished. `allow`, the default, pushes its task all the
   * same. `skip` drops the tick, and counts it in `skippedTicks`. The schedule's tasks then run one at a time,
   * including those of `runSchedule` and `backfill`.
   */
  overlap?: (typeof OVERLAP_RULES)[number];
}

/** Says which task a schedule pushes, and when. */
export interface ScheduleOptions<T, Input> extends ScheduleTiming {
  /** The task or flow to push at each tick, as its definition or by name. */
  task: T;
  /** The input for each task that is pushed. */
  input?: Input;
  /** The push options for each task. With a `key`, each tick's task waits for that of the tick before. */
  options?: Omit<PushOptions, 'id' | 'delay' | 'at' | 'unique' | 'throttle' | 'debounce'>;
}

/** A schedule that has been checked, except for `cron` and `timezone`, which the engine checks as it stores them. */
export interface ScheduleSpec extends ScheduleTiming {
  /** The schedule's name, which is unique in its namespace. */
  name: string;
  /** The time from one tick to the next, in milliseconds. */
  every?: number;
  /** The name of the task type or flow that the schedule pushes. */
  type: string;
  inputJson: JsonText;
  /** The push options for each task, with times in milliseconds. */
  options: PushSettings;
}

/** A stored schedule, whose input is still JSON text. */
export interface RawSchedule extends ScheduleSpec {
  /** Whether the schedule is paused. Ticks that pass during a pause are dropped. */
  paused: boolean;
  /** The time of the next tick, in epoch milliseconds. It is absent while the schedule is paused. */
  nextRunAt?: number;
  /** The time of the latest tick that pushed a task, in epoch milliseconds. */
  lastRunAt?: number;
  /** The id of that tick's task. */
  lastTaskId?: string;
  /** The number of ticks that `overlap: 'skip'` has dropped. It is absent until the first. */
  skippedTicks?: number;
  /** The time of the latest of those ticks, in epoch milliseconds. */
  lastSkippedAt?: number;
}

/** A schedule, as `schedule` and `schedules` return it. */
export interface ScheduleRecord extends Omit<RawSchedule, 'inputJson'> {
  /** The input for each task that is pushed. */
  input: unknown;
}

// A tick's task has the id `name@time`, so the name must leave room for the time.
const MAX_SCHEDULE_NAME_BYTES = 200;
const MIN_INTERVAL_MS = 10;

/** Checks a schedule's name, timing and push options. The caller checks its task and input. */
export function parseSchedule(
  name: string,
  schedule: ScheduleOptions<unknown, unknown>,
): Omit<ScheduleSpec, 'type' | 'inputJson'> {
  const known = ['cron', 'every', 'timezone', 'missed', 'overlap', 'task', 'input', 'options'];
  checkKeys(schedule, known, 'schedule');
  if ((schedule.cron === undefined) === (schedule.every === undefined)) {
    throw invalid('schedule', 'needs either cron or every, and not both.');
  }
  if (schedule.timezone !== undefined && schedule.cron === undefined) {
    throw invalid('schedule.timezone', 'goes with cron; it has no effect on every.');
  }
  const options = schedule.options ?? {};
  checkKeys(
    options,
    ['expiresIn', 'priority', 'key', 'group', 'retry', 'timeout', 'metadata', 'version', 'targets'],
    'schedule.options',
  );
  return {
    name: checkName(name, 'name', MAX_SCHEDULE_NAME_BYTES),
    cron: optional(schedule.cron, (cron) => checkText(cron, 'schedule.cron')),
    every: optional(schedule.every, (every) => parseDuration(every, 'schedule.every', MIN_INTERVAL_MS)),
    timezone: optional(schedule.timezone, (zone) => checkText(zone, 'schedule.timezone')),
    missed: checkChoice(schedule.missed ?? 'once', MISSED_RULES, 'schedule.missed'),
    overlap: optional(schedule.overlap, (rule) => checkChoice(rule, OVERLAP_RULES, 'schedule.overlap')),
    options: parsePushSettings(options, 'schedule.options'),
  };
}

export function decodeSchedule({ inputJson, options, ...rest }: RawSchedule): ScheduleRecord {
  // The trip through JSON drops the options that are undefined, including those inside `retry`.
  const settings = JSON.parse(JSON.stringify(options)) as PushSettings;
  return withoutUndefined({ ...rest, input: decodeJson(inputJson), options: settings });
}
