// What a handler is given besides its input (`TaskContext`), and what a push returns (`TaskHandle`). The context is
// implemented in src/worker, and the handle in src/api/pusher.ts.
import type { Duration } from './duration.js';
import type { Jsonified } from './json-types.js';
import type { JsonText } from './json.js';
import type { KeyValueStore } from './key-value.js';
import type { PushOptions } from './push-options.js';
import type { Metadata } from './record.js';
import type { DurableStepContext, DurableStepOptions, WaitForOptions } from './steps.js';
import type { InputArgs, InputOf, OutputOf, Task } from './task-type.js';

/** Refers to a task that has been pushed. */
export interface TaskHandle<Output = unknown> {
  /** The task's id. Any process can pass it to `result`, `get`, `watch` or `cancel`. */
  readonly id: string;
  /** Whether `unique`, `throttle` or `debounce` has merged the push into an earlier task. `id` is then that task's. */
  readonly duplicate: boolean;
  /**
   * Waits until the task has ended, and resolves with its output. It rejects with a `MillraceError` if the task failed
   * or was cancelled.
   */
  result(options?: WaitOptions): Promise<Output>;
  /** Cancels the task. Resolves with false if the task had already ended. */
  cancel(): Promise<boolean>;
}

/** Limits a wait for a task's result. Giving up the wait does not cancel the task. */
export interface WaitOptions {
  /** How long to wait before rejecting with `TIMEOUT`. The task goes on. By default there is no limit. */
  timeout?: Duration;
  /** Aborting this signal makes the wait reject with `CANCELLED`. The task goes on. */
  signal?: AbortSignal;
}

/** The second argument of a handler. It describes the task, and lets the handler report on it and push children. */
export interface TaskContext {
  /** The task's id. It is the same in every attempt, so it can serve as an idempotency key. */
  readonly id: string;
  /** The name of the task's type. */
  readonly type: string;
  /**
   * The number of this attempt, counted from 1. It stays the same when the task runs again because its worker was lost.
   */
  readonly attempt: number;
  /** The task's input, as the `input` schema returned it if the task has one. */
  readonly input: unknown;
  /** The strings that were given as the `metadata` option of the push. */
  readonly metadata: Metadata;
  /** The task's group, if it was pushed with one or has inherited one. */
  readonly group?: string;
  /**
   * The time of the tick in epoch milliseconds, if a schedule has pushed the task. It stays the same however late the
   * task starts and however often it is tried. After `runSchedule` it is the time of that call.
   */
  readonly scheduledAt?: number;
  /**
   * Aborts when the handler should stop: the attempt has timed out, the task was cancelled, the worker has lost its
   * lease, or the queue is closing and its grace period has run out. Pass it to `fetch` and other slow calls.
   */
  readonly signal: AbortSignal;
  /** The key-value store that all processes of the namespace share. It holds the same values as `queue.kv`. */
  readonly kv: KeyValueStore;
  /**
   * Sets the `progress` of the task's record, where `get` and `watch` show it. It takes any JSON value of up to 16 KiB.
   * If you report quickly, watchers may skip values, but the latest one always arrives.
   */
  progress(value: unknown): void;
  /**
   * Adds a line to the `logs` of the task's record, formatted as `console.log` would format it. The record keeps the
   * latest 100 lines, each cut to 1,000 characters.
   */
  log(...parts: unknown[]): void;
  /** Sets the task's action. If the task is a node of a route, the action picks the edge of `next` that is taken. */
  route(action: string): void;
  /**
   * Pushes a child task, and resolves with its handle once it is stored. If the handler runs again and pushes the same
   * type and input, it gets the same child and not a second one. A handler that waits for its child stays in memory,
   * and lends its place in the worker's `concurrency` to other types meanwhile. To wait for long, use `run`.
   */
  push<T extends Task>(
    task: T,
    ...args: InputArgs<InputOf<T>, PushOptions>
  ): Promise<TaskHandle<OutputOf<T>>>;
  /** Pushes a child task by the name of its type. The input and the output are then untyped. */
  push(type: string, input?: unknown, options?: PushOptions): Promise<TaskHandle>;
  /**
   * Calls `work` and stores its result before resolving with it. When the handler starts again, after a wait, a retry,
   * a crash or a deploy, the step gives the stored result and `work` is not called. The result is JSON, also the first
   * time. A name that is used again counts up in the order of the calls.
   *
   * @example
   * const account = await ctx.step('create', () => createAccount(email), { retry: 3 });
   */
  step<Result>(
    name: string,
    work: (step: DurableStepContext) => Result | PromiseLike<Result>,
    options?: DurableStepOptions,
  ): Promise<Jsonified<Result>>;
  /**
   * Waits for a duration, or until a date. While a handler only waits, its task is `waiting` and no worker holds it.
   * The handler then starts again from the top, so keep its effects in steps.
   */
  sleep(name: string, until: Duration | Date): Promise<void>;
  /**
   * Waits for `queue.signal(ctx.id, name, value)`, and resolves with the value. A signal that was sent early is kept,
   * and each signal ends one wait.
   */
  waitFor<Value = unknown>(name: string, options?: WaitForOptions<Value>): Promise<Value>;
  /**
   * Pushes a child task or flow, and waits for its output as a step does. Cancelling this task cancels the child, and
   * so does returning from the handler while the child is unfinished.
   */
  run<T extends Task>(task: T, ...args: InputArgs<InputOf<T>, PushOptions>): Promise<OutputOf<T>>;
  /** Runs a child by the name of its type. The input and the output are then untyped. */
  run(type: string, input?: unknown, options?: PushOptions): Promise<unknown>;
}

/**
 * A function that wraps each attempt of a task. Calling `next` runs the remaining middleware and the handler, and
 * resolves with their output. Whatever the middleware returns becomes the output.
 */
export type Middleware = (ctx: TaskContext, next: () => Promise<unknown>) => unknown;

/**
 * The key under which a context holds its `RunAccess`. It is a registered symbol, so that a step that was made by
 * another copy of the package finds it too.
 */
export const RUN_ACCESS = Symbol.for('millrace.run');

/** What the worker offers to a task made by `step()`, so that it can read and change the state of its flow's run. */
export interface RunAccess {
  readonly maxValueBytes: number;
  /** Reads the shared state of the run that the task belongs to. Outside a flow, the state is an empty object. */
  readState(): Promise<JsonText>;
  /**
   * The changes to the state (see `flow-state.ts`). The step sets them, and they are stored with the task's success.
   */
  stateJson?: JsonText;
  /** What the step's `prep` returned. It is kept for the task's next attempt, so that `prep` is not repeated. */
  checkpointJson?: JsonText;
}
