// The options with which users define a task type, and the checked `TaskDefinition` that `task()` makes of them (see
// src/api/define-task.ts). Workers and producers read that definition.
import type { TaskContext, Middleware } from './context.js';
import type { Duration } from './duration.js';
import type { Jsonified } from './json-types.js';
import type { TypeInfo } from './record.js';
import type { RetryOptions, RetryPolicy } from './retry.js';
import { toJsonSchema, type Schema } from './schema.js';
import type { FleetRules, Limit, LimitOptions } from './task-limits.js';
import type { Task } from './task-type.js';

export type { RateLimit } from './task-limits.js';
export type { InputArgs, InputOf, OutputOf, Task, TasksIn } from './task-type.js';

/** The options that `task()` and `step()` share. */
export interface CommonTaskOptions<Name extends string> {
  /** The name of the task type, such as `image.resize`. Producers and workers find each other by this name. */
  name: Name;
  /** Says what the task does. Workers announce it, and `types()` returns it. */
  description?: string;
  /** How to retry a task that fails. A number is short for `{ attempts }`. By default a task gets one attempt. */
  retry?: RetryOptions | number;
  /**
   * The time limit for each attempt, and again for the fallback. When it passes, `ctx.signal` aborts and the attempt
   * fails with `TIMEOUT`. By default there is no limit.
   */
  timeout?: Duration;
  /** Lets at most `max` attempts of this type start in each window of length `per`, over all workers together. */
  rateLimit?: { max: number; per: Duration };
  /** The most tasks of this type that run at once, over all workers together. */
  concurrency?: number;
  /** Limits each group of this type by itself. The tasks that were pushed without a `group` are one group. */
  groups?: LimitOptions;
  /** Limits that this type shares with other types. Make them with `limit()`. */
  limits?: readonly Limit[];
  /**
   * A task or flow that is pushed whenever a task of this type fails for good, with the failed task's record as its
   * input. List it in a queue's `tasks` to run it.
   */
  onFailure?: Task | string;
  /** Functions that wrap each attempt, the first one outermost. They run inside the queue's own middleware. */
  middleware?: readonly Middleware[];
}

export type Awaitable<T> = T | Promise<T>;

/** The options of a task whose handler takes one input at a time. */
export interface SingleHandler<Input, Returned> {
  /**
   * Runs the handler on a worker thread, so that heavy computation does not block the event loop. The thread imports
   * the module that exports the task, so that module should do nothing else on import.
   *
   * Pass `true` if the module that calls `task()` also exports the task. Otherwise pass the exporting module's
   * `import.meta.url`.
   */
  thread?: boolean | string | URL;
  batch?: undefined;
  /**
   * The handler. What it returns is the task's output, and must be a value that JSON can hold. If it throws, the
   * attempt fails. It can run more than once for a task, so make its effects idempotent.
   */
  run(input: Input, ctx: TaskContext): Awaitable<Returned>;
  /** Called with the last error once the attempts are used up. What it returns becomes the task's output. */
  fallback?(error: Error, input: NoInfer<Input>, ctx: TaskContext): Awaitable<Returned>;
}

/** The options of a task whose handler takes many inputs at a time. */
export interface BatchHandler<Input, Returned> {
  /**
   * Gives the handler up to `size` inputs in one call, after waiting at most `wait` (by default 50 ms) for them. Each
   * task keeps its own record, retries and timeout.
   */
  batch: { size: number; wait?: Duration };
  /**
   * The handler. It returns one item for each input, in order: that task's output, or an `Error` to fail its attempt.
   */
  run(inputs: Input[], contexts: TaskContext[]): Awaitable<readonly (Returned | Error)[]>;
  /**
   * Called for each task whose attempts are used up, with its last error. What it returns becomes that task's output.
   */
  fallback?(error: Error, input: NoInfer<Input>, ctx: TaskContext): Awaitable<Returned>;
}

/** Causes a compile error for a handler whose input has a type that JSON cannot deliver, such as a `Date`. */
export type JsonOnly<Input> = [Jsonified<Input>] extends [Input]
  ? unknown
  : { 'the input arrives as JSON, so its type must be': Jsonified<Input> };

/** What a `Task` holds at run time: the options of `task()`, checked and with their durations in milliseconds. */
export interface TaskDefinition extends FleetRules {
  readonly name: string;
  readonly description?: string;
  readonly input?: Schema;
  readonly output?: Schema;
  readonly retry?: RetryPolicy;
  readonly timeoutMs?: number;
  /** The object that was given as `onFailure`, unless that was a name. If it is a flow, the worker publishes it. */
  readonly onFailureDefinition?: TaskDefinition;
  readonly middleware: readonly Middleware[];
  readonly batch?: { size: number; waitMs: number };
  /** The URL of the module from which a thread imports the task. It is set only if the handler runs on a thread. */
  readonly threadModule?: string;
  /** The handler. With `batch`, it takes an array of inputs and an array of contexts. */
  run(input: unknown, ctx: TaskContext | TaskContext[]): unknown;
  fallback?(error: Error, input: unknown, ctx: TaskContext): unknown;
}

/** The key that marks an object as a task. It is a registered symbol, so other copies of the package know it too. */
export const TASK_MARK = Symbol.for('millrace.task');

export function isTask(value: unknown): value is Task & TaskDefinition {
  return typeof value === 'object' && value !== null && TASK_MARK in value;
}

/** Returns just the fields of a definition or an announcement that hold for the whole fleet. */
export function fleetRulesOf({ concurrency, rateLimit, groups, limits, onFailure }: FleetRules): FleetRules {
  return { concurrency, rateLimit, groups, limits, onFailure };
}

/** Describes a task type in the form in which a worker announces it. */
export function typeInfoOf({ name, description, input, output }: TaskDefinition): TypeInfo {
  return {
    type: name,
    description,
    inputSchema: toJsonSchema(input, 'input'),
    outputSchema: toJsonSchema(output, 'output'),
  };
}
