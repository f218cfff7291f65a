// The types that users meet with durable steps, which are the calls `ctx.step`, `ctx.sleep`, `ctx.waitFor` and
// `ctx.run`. `src/worker/steps` implements the calls, and `src/queue/journal` stores what they have done.
import type { Duration } from './duration.js';
import type { RetryOptions } from './retry.js';
import type { Schema } from './schema.js';

/** The options of `ctx.step`. */
export interface DurableStepOptions {
  /**
   * How to retry the step's function before its error is thrown into the handler, or just a number of attempts. By
   * default it is tried once.
   */
  retry?: RetryOptions | number;
  /** The time limit for each attempt of the step's function. */
  timeout?: Duration;
}

/** The argument of the function that is given to `ctx.step`. */
export interface DurableStepContext {
  /** The number of this attempt at the step, counted from 1. */
  readonly attempt: number;
  /** Aborts when the step times out, when `ctx.signal` aborts, or when the handler ends without waiting for the step. */
  readonly signal: AbortSignal;
}

/** The options of `ctx.waitFor`. */
export interface WaitForOptions<Value = unknown> {
  /** How long to wait before rejecting with `TIMEOUT`. By default there is no limit. */
  timeout?: Duration;
  /** A Standard Schema for the signal's value. A value that does not fit makes the wait reject with `INVALID_INPUT`. */
  schema?: Schema<unknown, Value>;
}

export const STEP_KINDS = ['step', 'sleep', 'waitFor', 'run'] as const;
/** The method of the context that made a step. */
export type StepKind = (typeof STEP_KINDS)[number];

export const STEP_STATES = ['running', 'waiting', 'succeeded', 'failed', 'cancelled'] as const;
/**
 * Where a step stands.
 *
 * - `running`: the function of a `ctx.step` is running.
 * - `waiting`: it waits for a time, a signal or a child, or for its function's next attempt.
 * - `succeeded`, `failed`: it has ended with an output or an error.
 * - `cancelled`: the attempt or the task ended before the step did.
 */
export type StepState = (typeof STEP_STATES)[number];

/** Why a step failed. */
export interface StepError {
  /** The error's name, such as `TypeError`. */
  name: string;
  message: string;
  /** The error's `code`, such as `TIMEOUT` or `ECONNRESET`, if it has one. */
  code?: string;
  stack?: string;
}

/** One durable step of a task. Times are epoch milliseconds. */
export interface StepRecord {
  /** The step's name. For `ctx.run` it is the child's type, or its `id` option if that was given. */
  name: string;
  kind: StepKind;
  /** Counts the task's steps of this name and kind, from 1. */
  occurrence: number;
  state: StepState;
  /** How often the function of a `ctx.step` has been called. It is 0 for the other kinds. */
  attempts: number;
  startedAt: number;
  finishedAt?: number;
  /** When the sleep, the timeout or the pause before the next attempt ends, if the step is waiting for one. */
  until?: number;
  /** The id of the child, for `ctx.run`. */
  task?: string;
  /** Why the step failed, or why its last attempt did if it waits for another. */
  error?: StepError;
  /** The step's output, if it is under 1 KiB as JSON. */
  output?: unknown;
}

/**
 * The key of a context's function that takes a listener, and calls it if the handler is suspended. Middleware needs
 * that, because `next` then never settles. It is a registered symbol, so that another copy of the package finds it too.
 */
export const ON_SUSPEND = Symbol.for('millrace.onSuspend');

/** Calls `listener` if the handler that has this context is suspended. */
export function onSuspend(context: object, listener: () => void): void {
  (context as { [ON_SUSPEND]?(listener: () => void): void })[ON_SUSPEND]?.(listener);
}
