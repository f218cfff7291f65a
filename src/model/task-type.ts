// A task type as the compiler sees it: a name that carries the types of an input and an output. What such an object
// holds at run time is the `TaskDefinition` in task.ts.

declare const types: unique symbol;

/**
 * A task type, as `task()`, `step()` and `flow()` return it. Pass it to `push` or `run`, and list it in a queue's
 * `tasks` to run it there. `Input` is what a push takes, and `Output` is what the result gives.
 */
export interface Task<Name extends string = string, Input = unknown, Output = unknown> {
  /** The name of the type, by which it can also be pushed. */
  readonly name: Name;
  /** The description that the task was defined with. */
  readonly description?: string;
  /** Carries the input and output types for the compiler. The property does not exist at run time. */
  readonly [types]: { input: Input; output: Output };
}

/** The type of the input that a task is pushed with, as in `InputOf<typeof resize>`. */
export type InputOf<T extends Task> = T[typeof types]['input'];
/** The type of the output that a task's result gives, as in `OutputOf<typeof resize>`. */
export type OutputOf<T extends Task> = T[typeof types]['output'];

/** The input and options arguments of a call. The input may be left out if the task accepts `undefined`. */
export type InputArgs<Input, Options> = undefined extends Input
  ? [input?: Input, options?: Options]
  : [input: Input, options?: Options];

/** The union of the tasks in an array, or among a module's exports. */
export type TasksIn<Source> = Extract<
  Source extends readonly unknown[] ? Source[number] : Source[keyof Source],
  Task
>;
