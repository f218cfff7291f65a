// The limits on how many tasks run at once and how many start in a span of time. A limit applies to one type, to each
// group of a type, or to all types that share a named limit. This file has the options that users write, their checked
// forms, and what `limits` and `groups` report.
import { getOrCreate } from '../util/collections.js';
import { checkInteger, checkKeys, checkName, optional } from './checks.js';
import { parseDuration, type Duration } from './duration.js';
import { invalid } from './errors.js';

/** The limits on some tasks, over all workers together. */
export interface LimitOptions {
  /** The most tasks that run at once. */
  concurrency?: number;
  /** Lets at most `max` attempts start in each window of length `per`. */
  rateLimit?: { max: number; per: Duration };
}

/** What `setLimits` sets. A limit that is left out stays as the code declares it. */
export interface SetLimitsOptions extends LimitOptions {
  /** For a group: how many of its tasks start in each of its turns, from 1 to 1,000. The default is 1. */
  weight?: number;
  /** For a type: the limits of each of its groups. */
  groups?: LimitOptions;
}

/** A limit of `max` attempts started in each window of `perMs` milliseconds. */
export interface RateLimit {
  max: number;
  perMs: number;
}

/** Limits that have been checked, with their durations in milliseconds. */
export interface TaskLimits {
  readonly concurrency?: number;
  readonly rateLimit?: RateLimit;
}

/** The limits of a type, a group or a named limit, as the code declares them or as `setLimits` has set them. */
export interface LimitSettings extends TaskLimits {
  /** For a group: how many of its tasks start in each of its turns. */
  readonly weight?: number;
  /** For a type: the limits of each of its groups. */
  readonly groups?: TaskLimits;
}

/** A named limit, as `limit()` returns it. The task types that list it in their `limits` share it. */
export interface Limit extends TaskLimits {
  readonly name: string;
}

/** What a task's definition declares for the whole fleet. The newest live worker of a type decides it. */
export interface FleetRules extends TaskLimits {
  readonly groups?: TaskLimits;
  readonly limits?: readonly Limit[];
  /** The name of the task type or flow that is pushed when a task of this type fails for good. */
  readonly onFailure?: string;
}

/** What `setLimits` applies to: a type, one group of a type, or a named limit. */
export type LimitTarget = { type: string; group?: string } | { limit: string };

/** The limits of one type, one group or one named limit. It has a `type`, a `type` and a `group`, or a `limit`. */
export interface LimitRecord {
  type?: string;
  group?: string;
  /** The name of a named limit. */
  limit?: string;
  /** What the code declares. For a group, it is the `groups` option of its type. */
  declared: LimitSettings;
  /** What `setLimits` has set, if anything. */
  override?: LimitSettings;
  /** The limits that hold now. */
  effective: LimitSettings;
  /** For a named limit: the types that share it. */
  types?: string[];
  /** For a group: whether it is paused. */
  paused?: boolean;
}

/** Chooses the groups that `groups` returns. */
export interface GroupQuery {
  /** Lists only the groups of this type. */
  type?: string;
  /** The most groups to return, from 1 to 100. The default is 20. */
  limit?: number;
}

/** The backlog of one group of one type. */
export interface GroupStats {
  type: string;
  group: string;
  /** The number of tasks that are ready to start. Tasks that wait for a delay or for their key are not counted. */
  queued: number;
  running: number;
  /** How long the oldest of the ready tasks has waited, in milliseconds. */
  oldestWaitMs: number;
  paused: boolean;
}

export const DEFAULT_LISTED_GROUPS = 20;
export const MAX_LISTED_GROUPS = 100;
/** The most named limits of one type. Each claim of the type reads all of them. */
export const MAX_SHARED_LIMITS = 16;
const MAX_WEIGHT = 1000;
const LIMIT_NAMES = ['concurrency', 'rateLimit'];

/** Checks the name of a group or of a named limit. The store ends such a name with a zero byte, so it may hold none. */
export function checkGroupName(value: unknown, path: string): string {
  const name = checkName(value, path);
  if (name.includes('\0')) throw invalid(path, 'must not hold the character U+0000.');
  return name;
}

/** Checks the `concurrency` and `rateLimit` among some options. It leaves checking the other keys to the caller. */
export function parseLimitFields({ concurrency, rateLimit }: LimitOptions, path: string): TaskLimits {
  return {
    concurrency: optional(concurrency, (cap) => checkInteger(cap, `${path}.concurrency`, 1)),
    rateLimit: optional(rateLimit, (limit) => {
      checkKeys(limit, ['max', 'per'], `${path}.rateLimit`);
      return {
        max: checkInteger(limit.max, `${path}.rateLimit.max`, 1),
        perMs: parseDuration(limit.per, `${path}.rateLimit.per`, 1),
      };
    }),
  };
}

/** Checks the limits of each group of a type. Returns undefined if they limit nothing. */
export function parseGroupLimits(options: LimitOptions, path: string): TaskLimits | undefined {
  checkKeys(options, LIMIT_NAMES, path);
  const limits = parseLimitFields(options, path);
  return isLimiting(limits) ? limits : undefined;
}

export function parseNamedLimit(options: LimitOptions & { name: string }, path: string): Limit {
  checkKeys(options, ['name', ...LIMIT_NAMES], path);
  return { name: checkGroupName(options.name, `${path}.name`), ...parseLimitFields(options, path) };
}

/**
 * Finds a named limit that has other values than an earlier one of the same name, of which only one could hold. Returns
 * it with its position among the types and in its type's list.
 */
export function findConflictingLimit(
  types: readonly FleetRules[],
): { name: string; typeIndex: number; index: number } | undefined {
  const values = new Map<string, string>();
  for (const [typeIndex, { limits = [] }] of types.entries()) {
    for (const [index, limit] of limits.entries()) {
      const value = JSON.stringify(limit);
      if (getOrCreate(values, limit.name, () => value) !== value)
        return { name: limit.name, typeIndex, index };
    }
  }
  return undefined;
}

/** Checks what `setLimits` is given for a target. Returns undefined if that clears the target's override. */
export function parseLimitSettings(
  target: LimitTarget,
  options: SetLimitsOptions | null,
  path = 'limits',
): LimitSettings | undefined {
  if (options === null) return undefined;
  checkKeys(options, [...LIMIT_NAMES, 'weight', 'groups'], path);
  const isGroup = 'type' in target && target.group !== undefined;
  if (options.weight !== undefined && !isGroup)
    throw invalid(`${path}.weight`, 'belongs to a group. Name a type and a group in the target.');
  if (options.groups !== undefined && (isGroup || 'limit' in target))
    throw invalid(`${path}.groups`, 'belongs to a type. Name only a type in the target.');
  const settings = {
    ...parseLimitFields(options, path),
    weight: optional(options.weight, (weight) => checkInteger(weight, `${path}.weight`, 1, MAX_WEIGHT)),
    groups: optional(options.groups, (groups) => parseGroupLimits(groups, `${path}.groups`)),
  };
  return isLimiting(settings) || (settings.weight ?? settings.groups) !== undefined ? settings : undefined;
}

export function isLimiting({ concurrency, rateLimit }: TaskLimits = {}): boolean {
  return concurrency !== undefined || rateLimit !== undefined;
}

/** Returns the limits of `override`, with those that it leaves out taken from `declared`. */
export function overridden(declared: TaskLimits | undefined, override: TaskLimits | undefined): TaskLimits {
  return {
    concurrency: override?.concurrency ?? declared?.concurrency,
    rateLimit: override?.rateLimit ?? declared?.rateLimit,
  };
}
