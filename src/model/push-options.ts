import { checkArray, checkInteger, checkKeys, checkName, checkText, optional, show } from './checks.js';
import { parseDuration, parseMoment, type Duration, type Moment } from './duration.js';
import { invalid } from './errors.js';
import { encodeJson, joinPath } from './json.js';
import { MAX_NOTE_BYTES, MAX_PRIORITY } from './limits.js';
import type { Metadata } from './record.js';
import { parseRetry, type RetryOptions, type RetryPolicy } from './retry.js';
import { checkGroupName } from './task-limits.js';

/** The options for pushing one task. */
export interface PushOptions {
  /**
   * The task's id, of up to 256 bytes. By default a random one is generated.
   *
   * Your own id makes the push safe to repeat: for as long as the task's record is kept, the same push refers to the
   * same task. The same id with another type or input is refused with `CONFLICT`.
   */
  id?: string;
  /** The task starts no sooner than this long after the push. It cannot be combined with `at`. */
  delay?: Duration;
  /** The task starts no sooner than this time. It cannot be combined with `delay`. */
  at?: Moment;
  /** The task fails with `TIMEOUT` if, this long after the push, it is still waiting for an attempt or a retry. */
  expiresIn?: Duration;
  /**
   * Among the tasks of one type, those with a higher priority start first. It is a whole number from -100,000 to
   * 100,000, and the default is 0.
   */
  priority?: number;
  /** Tasks of one type that share a key run one at a time, in the order in which they were pushed. */
  key?: string;
  /**
   * The group that the task belongs to, such as a customer's id. Within a priority, the groups of a type take turns,
   * and each can have limits of its own. A child, or the task of a flow's node, inherits the group.
   */
  group?: string;
  /**
   * While a task of this type and with this value is unfinished, the push gives that task's handle and adds nothing.
   */
  unique?: string;
  /**
   * After a push of this type and `key` has added a task, the pushes that follow within `per` get that task's handle.
   */
  throttle?: { key: string; per: Duration };
  /**
   * Merges the pushes of this type and `key` into one task with the last input. The task starts once the pushes have
   * paused for `wait`, or `maxWait` after the first. Pushes that come after its start make one more task, which starts
   * after the first has ended.
   */
  debounce?: { key: string; wait: Duration; maxWait?: Duration };
  /** How to retry this task, or just a number of attempts. It replaces the `retry` of the task's definition. */
  retry?: RetryOptions | number;
  /** The time limit for each attempt. It replaces the `timeout` of the task's definition. */
  timeout?: Duration;
  /** Strings that the handler reads as `ctx.metadata`, such as a tenant's id. The limit is 16 KiB as JSON. */
  metadata?: Metadata;
  /** The version to run, if the task is a flow. The default is the latest version. */
  version?: number;
  /**
   * The nodes to run, if the task is a flow that is a DAG. Only these nodes and the nodes that they need are run, and
   * their outputs take the place of the flow's output.
   */
  targets?: readonly string[];
}

/** The options for `pushMany`. They apply to every task, but those that take a function can differ between tasks. */
export interface PushManyOptions<Input = unknown> extends Omit<PushOptions, 'id' | PerTaskOption> {
  /** Returns the id for each task, which makes the call safe to repeat. By default the ids are random. */
  id?: (input: Input, index: number) => string;
  /**
   * The key for all the tasks, or a function that returns each task's key. Tasks of one type that share a key run one
   * at a time, in the order in which they were pushed.
   */
  key?: string | ((input: Input, index: number) => string);
  /** The group for all the tasks, or a function that returns each task's group. */
  group?: string | ((input: Input, index: number) => string | undefined);
  /** The value of `unique` for all the tasks, or a function that returns it for each task. */
  unique?: string | ((input: Input, index: number) => string | undefined);
  /** The option `throttle` for all the tasks, or a function that returns it for each task. */
  throttle?: PushOptions['throttle'] | ((input: Input, index: number) => PushOptions['throttle']);
  /** The option `debounce` for all the tasks, or a function that returns it for each task. */
  debounce?: PushOptions['debounce'] | ((input: Input, index: number) => PushOptions['debounce']);
}

/** The options of `pushMany` that may be functions, apart from `id`. */
export const PER_TASK_OPTIONS = ['key', 'group', 'unique', 'throttle', 'debounce'] as const;
type PerTaskOption = (typeof PER_TASK_OPTIONS)[number];
/** The options with which a push can be merged into an earlier task. A push has at most one of them. */
const MERGING_OPTIONS = ['unique', 'throttle', 'debounce'] as const;

/** Push options that have been checked, with all times in milliseconds and without the id. */
export interface PushSettings extends Omit<PushOptions, 'id'> {
  delay?: number;
  at?: number;
  expiresIn?: number;
  retry?: RetryPolicy;
  timeout?: number;
  throttle?: { key: string; per: number };
  debounce?: { key: string; wait: number; maxWait?: number };
}

const PUSH_OPTION_NAMES = [
  'id',
  'delay',
  'at',
  'expiresIn',
  'priority',
  ...PER_TASK_OPTIONS,
  'retry',
  'timeout',
  'metadata',
  'version',
  'targets',
];

/** Checks push options and converts their times. It allows an `id`, but leaves checking that to the caller. */
export function parsePushSettings(options: PushOptions, path = 'options'): PushSettings {
  checkKeys(options, PUSH_OPTION_NAMES, path);
  if (options.delay !== undefined && options.at !== undefined) {
    throw invalid(`${path}.at`, 'cannot be combined with delay. Give one of them.');
  }
  if (isMergeable(options)) checkMergingOptions(options, path);
  return {
    delay: optional(options.delay, (delay) => parseDuration(delay, `${path}.delay`)),
    at: optional(options.at, (at) => parseMoment(at, `${path}.at`)),
    expiresIn: optional(options.expiresIn, (span) => parseDuration(span, `${path}.expiresIn`, 1)),
    priority: optional(options.priority, (level) =>
      checkInteger(level, `${path}.priority`, -MAX_PRIORITY, MAX_PRIORITY),
    ),
    key: optional(options.key, (key) => checkName(key, `${path}.key`)),
    group: optional(options.group, (group) => checkGroupName(group, `${path}.group`)),
    unique: optional(options.unique, (value) => checkName(value, `${path}.unique`)),
    throttle: optional(options.throttle, (throttle) => parseThrottle(throttle, `${path}.throttle`)),
    debounce: optional(options.debounce, (debounce) => parseDebounce(debounce, `${path}.debounce`)),
    retry: optional(options.retry, (retry) => parseRetry(retry, `${path}.retry`)),
    timeout: optional(options.timeout, (timeout) => parseDuration(timeout, `${path}.timeout`, 1)),
    metadata: optional(options.metadata, (metadata) => parseMetadata(metadata, `${path}.metadata`)),
    version: optional(options.version, (version) => checkInteger(version, `${path}.version`, 1, 1e9)),
    targets: optional(options.targets, (targets) => parseTargets(targets, `${path}.targets`)),
  };
}

/** Whether a push with these options can be merged into an earlier task. */
export function isMergeable(
  options: Partial<Record<(typeof MERGING_OPTIONS)[number], unknown>> | undefined,
): boolean {
  return (options?.unique ?? options?.throttle ?? options?.debounce) !== undefined;
}

/** Refuses `unique`, `throttle` and `debounce` where a push must have a task of its own. `reason` ends the message. */
export function refuseMerging(options: PushOptions | undefined, path: string, reason: string): void {
  const name = MERGING_OPTIONS.find((each) => options?.[each] !== undefined);
  if (name) throw invalid(`${path}.${name}`, reason);
}

function checkMergingOptions(options: PushOptions, path: string): void {
  const [first, second] = MERGING_OPTIONS.filter((name) => options[name] !== undefined);
  if (second) throw invalid(`${path}.${second}`, `cannot be combined with ${first!}. Give one of them.`);
  if (first !== 'debounce') return;
  if (options.key !== undefined)
    throw invalid(`${path}.key`, 'cannot be combined with debounce, whose tasks already run one at a time.');
  const timing = (['delay', 'at', 'expiresIn'] as const).find((name) => options[name] !== undefined);
  if (timing)
    throw invalid(
      `${path}.${timing}`,
      'cannot be combined with debounce, which decides when the task starts.',
    );
}

function parseThrottle(
  throttle: NonNullable<PushOptions['throttle']>,
  path: string,
): PushSettings['throttle'] {
  checkKeys(throttle, ['key', 'per'], path);
  return { key: checkName(throttle.key, `${path}.key`), per: parseDuration(throttle.per, `${path}.per`, 1) };
}

function parseDebounce(
  debounce: NonNullable<PushOptions['debounce']>,
  path: string,
): PushSettings['debounce'] {
  checkKeys(debounce, ['key', 'wait', 'maxWait'], path);
  const key = checkName(debounce.key, `${path}.key`);
  const wait = parseDuration(debounce.wait, `${path}.wait`, 1);
  const maxWait = optional(debounce.maxWait, (span) => parseDuration(span, `${path}.maxWait`, 1));
  if (maxWait !== undefined && maxWait < wait)
    throw invalid(`${path}.maxWait`, 'must not be shorter than wait.');
  return { key, wait, maxWait };
}

function parseTargets(targets: readonly string[], path: string): string[] {
  if (checkArray(targets, path).length === 0) throw invalid(path, 'must name at least one node.');
  return Array.from(new Set(targets), (name) => checkName(name, path));
}

/** Returns a copy, so that later changes to the caller's object have no effect, or undefined if it is empty. */
function parseMetadata(metadata: Metadata, path: string): Metadata | undefined {
  if (typeof metadata !== 'object' || metadata === null || Array.isArray(metadata)) {
    throw invalid(path, `must be an object of strings, not ${show(metadata)}.`);
  }
  const copy = JSON.parse(encodeJson(metadata, path, MAX_NOTE_BYTES)) as Metadata;
  const fields = Object.entries(copy);
  for (const [name, value] of fields) checkText(value, joinPath(path, [name]));
  return fields.length > 0 ? copy : undefined;
}
