import type { Duration } from './duration.js';
import type { JsonText } from './json.js';
import type { PushOptions } from './push-options.js';
import type { KeyValueStore } from './key-value.js';
import type { Metadata } from './record.js';
import type { InputArgs, InputOf, OutputOf, Task } from './task.js';

export interface TaskHandle<Output = unknown> {
  readonly id: string;
  /** Waits for the task's end. Rejects if it failed or was cancelled. */
  result(options?: WaitOptions): Promise<Output>;
  /** Whether this call cancelled it: false if it had ended already. */
  cancel(): Promise<boolean>;
}

export interface WaitOptions {
  /** Gives up waiting with `TIMEOUT`. The task goes on. */
  timeout?: Duration;
  /** Gives up waiting with `CANCELLED`. The task goes on. */
  signal?: AbortSignal;
}

/** What a handler knows of its task, and can do with it. */
export interface TaskContext {
  readonly id: string;
  readonly type: string;
  /** From 1. A lost worker does not raise it. */
  readonly attempt: number;
  /** The input, after the task's schema. */
  readonly input: unknown;
  /** What was given at the push. */
  readonly metadata: Metadata;
  /** Aborts on a timeout, a cancel, a lost lease, or the end of a drain's grace period. */
  readonly signal: AbortSignal;
  readonly kv: KeyValueStore;
  /** Puts any small JSON value on the record. */
  progress(value: unknown): void;
  /** Adds a line to the record, formatted as `console.log` would. */
  log(...parts: unknown[]): void;
  /** Picks the edge that a route takes from this task's node. */
  route(action: string): void;
  /** Pushes a child task. A handler that runs again and pushes the same input gets the same child. */
  push<T extends Task>(
    task: T,
    ...args: InputArgs<InputOf<T>, PushOptions>
  ): Promise<TaskHandle<OutputOf<T>>>;
  push(type: string, input?: unknown, options?: PushOptions): Promise<TaskHandle>;
}

/** Wraps each attempt. `next` runs the rest; what the middleware returns is the output. */
export type Middleware = (ctx: TaskContext, next: () => Promise<unknown>) => unknown;

/** Where a context keeps what `step` needs. Registered, so that a step from another copy of the package finds it. */
export const RUN_ACCESS = Symbol.for('millrace.run');

export interface RunAccess {
  readonly maxValueBytes: number;
  /** The state of the task's run: an empty object outside a flow. */
  readState(): Promise<JsonText>;
  /** Keys of the state to set, in the commit that records the task's success. */
  stateJson?: JsonText;
  /** Kept for the task's next attempt. */
  checkpointJson?: JsonText;
}
