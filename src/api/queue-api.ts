// The methods that users call on a queue or a client, and the types that infer a task's input and output from its
// definition or its name. typed-api.ts implements the methods.
/// <reference lib="esnext.disposable" preserve="true" />
import type { ListQuery, TrailQuery } from '../model/backend.js';
import type { BackfillRange } from '../model/backfill.js';
import type { TaskHandle, WaitOptions } from '../model/context.js';
import type { Duration } from '../model/duration.js';
import type { FlowDefinition, FlowInfo, Publication, Visit } from '../model/flow-data.js';
import type { KeyValueStore } from '../model/key-value.js';
import type { PushManyOptions, PushOptions } from '../model/push-options.js';
import type { FinalState, Page, Stats, TaskRecord, TypeInfo, WorkerInfo } from '../model/record.js';
import type { ScheduleOptions, ScheduleRecord } from '../model/schedule.js';
import type { GroupQuery, GroupStats, Limit, LimitRecord, SetLimitsOptions } from '../model/task-limits.js';
import type { InputArgs, InputOf, OutputOf, Task, TasksIn } from '../model/task.js';

/** An array of tasks and setups, or a module that exports them. */
export type TaskSource = readonly Task[] | object;

/**
 * The tasks of a `Queue` or `Client` that is written without a type argument. It must be `any`, or a queue with
 * particular tasks could not be assigned to such a type.
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type AnySource = any;

/** The tasks that `Source` holds, or the general `Task` if it holds none that the compiler knows. */
type Known<Source> = unknown extends Source
  ? Task
  : [TasksIn<Source>] extends [never]
    ? Task
    : TasksIn<Source>;

/**
 * The task that `Ref`, a definition or a name, stands for. A name whose type is just `string` gives the general `Task`.
 */
type Resolve<Source, Ref> = Ref extends Task
  ? Ref
  : string extends Ref
    ? Task
    : [Extract<Known<Source>, { name: Ref }>] extends [never]
      ? Task
      : Extract<Known<Source>, { name: Ref }>;

/** The type of a `task` argument. It turns a misspelt name into a compile error that lists the known names. */
type Checked<Source, Ref> = Ref extends Task | Known<Source>['name']
  ? Ref
  : string extends Ref
    ? Ref
    : Known<Source>['name'];

type In<Source, Ref> = InputOf<Resolve<Source, Ref>>;
type Out<Source, Ref> = OutputOf<Resolve<Source, Ref>>;
type TaskRef = Task | string;

/**
 * The methods that a queue and a client share. Wherever a method takes a task or a type, you can pass its definition or
 * its name. A flow can be passed wherever a task can. Every failure is a `MillraceError`.
 */
export interface QueueApi<Source extends TaskSource = AnySource> extends AsyncDisposable {
  /**
   * Pushes a task, and resolves with its handle once the task is safely stored. It does not wait for the task to run.
   *
   * If it rejects with `UNAVAILABLE`, the task may have been stored all the same. With the option `id`, it is safe to
   * push again.
   */
  push<const Ref extends TaskRef>(
    task: Checked<Source, Ref>,
    ...args: InputArgs<In<Source, Ref>, PushOptions>
  ): Promise<TaskHandle<Out<Source, Ref>>>;
  /**
   * Pushes one task for each input, and resolves with their handles in the same order. It checks the inputs before it
   * stores any task. A long list is stored in parts, so if a later part is refused, the earlier parts stay stored.
   */
  pushMany<const Ref extends TaskRef>(
    task: Checked<Source, Ref>,
    inputs: readonly In<Source, Ref>[],
    options?: PushManyOptions<In<Source, Ref>>,
  ): Promise<TaskHandle<Out<Source, Ref>>[]>;
  /** Pushes a task, waits for it to end, and resolves with its output. It rejects if the task fails or is cancelled. */
  run<const Ref extends TaskRef>(
    task: Checked<Source, Ref>,
    ...args: InputArgs<In<Source, Ref>, PushOptions>
  ): Promise<Out<Source, Ref>>;
  /**
   * Waits for the task with this id to end, and resolves with its output. Any process can call it, before or after the
   * task ends. It rejects if the task failed or was cancelled, and with `NOT_FOUND` if the id is unknown or the task's
   * retention has passed.
   */
  result<Output = unknown>(id: string, options?: WaitOptions): Promise<Output>;
  /** Resolves with the task's current record, or with undefined if the id is unknown or the record has expired. */
  get(id: string): Promise<TaskRecord | undefined>;
  /** Resolves with one page of records, newest first. Pass the page's `cursor` to get the next page. */
  list(query?: Omit<ListQuery, 'type'> & { type?: TaskRef }): Promise<Page<TaskRecord>>;
  /**
   * Yields the records of tasks as they change.
   *
   * With `id`, it yields that task's current record first, and ends when the task has ended. With `type`, or with
   * neither, it yields the changes from now on, and misses those made while its connection is down. Leaving the loop,
   * aborting `signal` or closing the queue ends any watch.
   */
  watch(filter?: { id?: string; type?: TaskRef; signal?: AbortSignal }): AsyncIterableIterator<TaskRecord>;
  /** Counts the tasks in each state, in all and by type. */
  stats(): Promise<Stats>;
  /** Lists the task types that workers have announced, with their descriptions and JSON Schemas. */
  types(): Promise<TypeInfo[]>;
  /** Lists the live workers. */
  workers(): Promise<WorkerInfo[]>;
  /**
   * Cancels a task or a run. If a handler is running, its `ctx.signal` aborts. Resolves with false if the task had
   * already ended, or if the run is already being cancelled.
   */
  cancel(id: string): Promise<boolean>;
  /**
   * Retries a failed or cancelled run. With `from`, that node runs again even if it succeeded, and so do those after
   * it.
   */
  retry(id: string, options: { from?: string } | undefined): Promise<number>;
  /**
   * Queues again, with fresh attempts, the failed or cancelled task with this id, or all failed tasks of a type. A run
   * goes on from the nodes that failed or were stopped. Resolves with the number of tasks.
   */
  retry(target: string | { type: TaskRef }): Promise<number>;
  /**
   * Deletes the finished task with this id, or the finished tasks of a type, optionally only those in one `state`.
   * Resolves with the number of tasks.
   */
  delete(target: string | { type: TaskRef; state?: FinalState }): Promise<number>;
  /**
   * Pauses a task type or flow (`type`), one group of a task type (`type` and `group`), one run of a flow (`id`) or a
   * schedule (`schedule`). Nothing more of it starts until `resume`. Tasks that are already running go on.
   */
  pause(target: { type: TaskRef; group?: string } | { id: string } | { schedule: string }): Promise<void>;
  /** Ends a pause. It takes the same targets as `pause`. */
  resume(target: { type: TaskRef; group?: string } | { id: string } | { schedule: string }): Promise<void>;
  /**
   * Overrides the limits that the code declares for a task type, for one group of a type, or for a named limit. Each
   * call replaces the target's earlier override, and `null` clears it. An override takes effect at once in all workers,
   * and outlasts deploys.
   *
   * @example
   * await queue.setLimits({ type: 'report', group: 'big-customer' }, { concurrency: 20, weight: 5 });
   */
  setLimits(
    target: { type: TaskRef; group?: string } | { limit: Limit | string } | Limit,
    limits: SetLimitsOptions | null,
  ): Promise<void>;
  /** Lists the types that have limits, the named limits, and the groups that are paused or have an override. */
  limits(): Promise<LimitRecord[]>;
  /** Lists the groups that have the most tasks ready to start, the largest first. */
  groups(query?: Omit<GroupQuery, 'type'> & { type?: TaskRef }): Promise<GroupStats[]>;
  /**
   * Creates or updates the schedule of this name, which pushes a task by a cron expression or at an interval. Declaring
   * the same schedule again changes nothing, so every process can do it at its start. Each tick still pushes only one
   * task.
   */
  schedule<const Ref extends TaskRef>(
    name: string,
    schedule: ScheduleOptions<Checked<Source, Ref>, NoInfer<In<Source, Ref>>>,
  ): Promise<ScheduleRecord>;
  /** Removes a schedule. The tasks that it has pushed go on. Resolves with false if there was no such schedule. */
  unschedule(name: string): Promise<boolean>;
  /**
   * Pushes a schedule's task now, also if the schedule is paused, and resolves with its handle. The schedule's ticks
   * stay as they are.
   */
  runSchedule<Output = unknown>(name: string): Promise<TaskHandle<Output>>;
  /**
   * Pushes the tasks of a schedule's past ticks, at most 10,000 of them, and resolves with a handle for each tick,
   * oldest first. A tick whose task is still kept is not pushed again, so the call is safe to repeat.
   */
  backfill<Output = unknown>(name: string, range: BackfillRange): Promise<TaskHandle<Output>[]>;
  /** Lists all schedules. */
  schedules(): Promise<ScheduleRecord[]>;
  /**
   * Checks a flow and stores it as the flow's next version, unless the latest version already has this definition. It
   * takes what `flow()` returned, plain data, or YAML or JSON text, and rejects with `INVALID_FLOW` for a broken
   * definition. With `force`, it accepts a task name that looks like a misspelling of a known one.
   */
  publish(flow: Task | FlowDefinition | string, options?: { force?: boolean }): Promise<Publication>;
  /** Lists the latest version of each flow or, given a name, all versions of that flow. */
  flows(name?: TaskRef): Promise<FlowInfo[]>;
  /**
   * Sends a signal to the task or run with this id. One `ctx.waitFor` or node that waits for `name` ends with `value`.
   * A signal that comes early is kept until something waits for it. A task that has ended refuses with `CONFLICT`.
   *
   * With the option `id`, the signal counts once however often it is sent. A repeat of its name and id succeeds and
   * changes nothing, also after the task has ended.
   */
  signal(id: string, name: string, value?: unknown, options?: { id?: string }): Promise<void>;
  /** Resolves with one page of a run's trail: each visit to each of its nodes, in the order in which they began. */
  trail(id: string, query?: TrailQuery): Promise<Page<Visit>>;
  /** The key-value store that all processes of the namespace share. Handlers reach it as `ctx.kv`. */
  readonly kv: KeyValueStore;
  /**
   * Closes the queue or client, after which new calls reject with `CLOSED`. The end of an `await using` block calls it
   * too.
   *
   * A queue starts no more tasks, and gives its running handlers the `grace` period (by default 25 s) to finish. It
   * then aborts the rest and hands their tasks back, which costs them no attempt, and stops its setups. In local mode,
   * unfinished tasks end with the queue, with a warning. A client sends the pushes that it still holds, gives its
   * other calls the `grace` period, and rejects its waits for results.
   */
  close(options?: { grace?: Duration }): Promise<void>;
}
