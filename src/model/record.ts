// What a queue reports about its tasks, types and workers, in the shapes that `get`, `list`, `watch`, `stats`, `types`
// and `workers` return. A store keeps a task in another shape, `StoredTask`.
import { withoutUndefined } from '../util/collections.js';
import type { ErrorCode } from './errors.js';
import { decodeJson, type JsonText } from './json.js';
import type { JsonSchema } from './schema.js';
import type { StepRecord } from './steps.js';

export const TASK_STATES = [
  'scheduled',
  'queued',
  'running',
  'waiting',
  'succeeded',
  'failed',
  'cancelled',
] as const;

/**
 * Where a task is in its life. The last three states are final, unless `retry` puts the task back.
 *
 * - `scheduled`: it is not due yet, for example because of a `delay` or the wait before a retry.
 * - `queued`: it waits for a worker, or for its turn under a key, a limit or a pause.
 * - `running`: a worker is running its handler, or it is a flow's run with tasks under way.
 * - `waiting`: its handler waits in `ctx.sleep`, `ctx.waitFor` or `ctx.run`, and no worker holds it. Or it is a flow's
 *   run with no task under way, which waits for a timer, a signal or `resume`.
 * - `succeeded`: it has ended, and the record has its `output`.
 * - `failed`: it has ended, and the record's `error` says why.
 * - `cancelled`: it was cancelled before it could end otherwise.
 */
export type TaskState = (typeof TASK_STATES)[number];
export const FINAL_STATES = ['succeeded', 'failed', 'cancelled'] as const;
/** The states of a task that has ended. */
export type FinalState = (typeof FINAL_STATES)[number];

export function isFinal(state: TaskState): state is FinalState {
  return state === 'succeeded' || state === 'failed' || state === 'cancelled';
}

/** A thrown error as plain data. Long messages and stacks are cut short. */
export interface ThrownError {
  /** The error's name, such as `TypeError`. */
  name: string;
  message: string;
  stack?: string;
  cause?: ThrownError;
}

/** Why a task, or one attempt of it, did not succeed. */
export interface TaskError extends ThrownError {
  /** `TASK_FAILED` if the handler threw. Otherwise it is a code such as `INVALID_INPUT`, `TIMEOUT` or `CANCELLED`. */
  code: ErrorCode;
  /** The part of the input or output that was refused, such as `input.items[2].price`. */
  path?: string;
}

/** One call of a task's handler. Times are epoch milliseconds. */
export interface AttemptRecord {
  /** The number of the attempt, counted from 1. */
  attempt: number;
  /** The id of the worker that ran the handler. */
  worker: string;
  startedAt: number;
  finishedAt?: number;
  /** Why the attempt did not succeed. */
  error?: TaskError;
}

/** One line that a handler wrote with `ctx.log`. */
export interface LogLine {
  /** When the line was written, in epoch milliseconds. */
  at: number;
  /** The number of the attempt that wrote the line. */
  attempt: number;
  message: string;
}

/** Named strings that travel with a task from its push to its handler. */
export type Metadata = Readonly<Record<string, string>>;

/** Everything that is known about one task, or about one run of a flow. Times are epoch milliseconds. */
export interface TaskRecord<Input = unknown, Output = unknown> {
  id: string;
  /** The name of the task's type, or of the flow. */
  type: string;
  /** Where the task is in its life. */
  state: TaskState;
  /** The input that was pushed. */
  input: Input;
  /** The task's output, once it has succeeded. */
  output?: Output;
  /** Why the task failed or was cancelled. */
  error?: TaskError;
  /** The number of attempts that have begun, including one that is running. */
  attempts: number;
  /** How many times a worker was lost while it ran the task. Such a loss does not use up an attempt. */
  redeliveries: number;
  /** The latest value that the handler gave to `ctx.progress`. */
  progress?: unknown;
  /** The `priority` that was given at the push, or 0. */
  priority: number;
  /** The `key` that was given at the push. */
  key?: string;
  /** The `group` that was given at the push, or that the task has inherited. */
  group?: string;
  /** The value of `unique` that was given at the push. */
  unique?: string;
  /** The `metadata` that was given at the push. */
  metadata?: Metadata;
  /** The id of the task whose handler pushed this task, or of the run that this task is a node of. */
  parent?: string;
  /** The ids of the first 1,000 tasks that the handler pushed. */
  children: string[];
  /** When the task was pushed. */
  createdAt: number;
  /** The time of the tick, if a schedule has pushed the task. After `runSchedule` it is the time of that call. */
  scheduledAt?: number;
  /** When a `scheduled` task becomes `queued`. */
  runAt?: number;
  /** When the latest attempt began. */
  startedAt?: number;
  /** When the task succeeded, failed or was cancelled. */
  finishedAt?: number;
  /** The latest 50 calls of the handler, oldest first. */
  history: AttemptRecord[];
  /** The latest 100 lines from `ctx.log`, oldest first. */
  logs: LogLine[];
  /** The action that the handler gave to `ctx.route` or, for a run, the action with which its route ended. */
  action?: string;
  /** The version of the flow, if this is a run. */
  version?: number;
  /** Whether the run is paused, if this is a run. */
  paused?: boolean;
  /** The nodes by name, if this is a run. Only `get` and a `watch` of the run's id include them. */
  nodes?: Record<string, NodeRecord>;
  /**
   * The durable steps in the order of their calls, if the handler has any. Only `get` and a `watch` of the task's id
   * include them.
   */
  steps?: StepRecord[];
}

/**
 * The state of a node in a run. A node is `scheduled` until the run reaches it, and `skipped` if it was passed over,
 * for example because of its `when` or its `rule`.
 */
export type NodeState = TaskState | 'skipped';

/** One node of a run, as of the run's latest visit to it. Times are epoch milliseconds. */
export interface NodeRecord {
  state: NodeState;
  /** How many times the run has visited the node. A loop in a route, or a retry of the run, can visit it again. */
  visits: number;
  /** The number of attempts at the node's work. */
  attempts: number;
  startedAt?: number;
  finishedAt?: number;
  /** The action with which the node ended, which picks the next node on a route. */
  action?: string;
  /** Why the node failed. */
  error?: TaskError;
  /** The node's output, if it is under 1 KiB as JSON. For a larger output, get the record of `task`. */
  output?: unknown;
  /** The id of the task that does the node's work. */
  task?: string;
  /** The name of the signal that the node is waiting for. */
  signal?: string;
  /** When the node's sleep, timeout or wait before a retry ends. */
  until?: number;
  /** How many items are done and how many there are, if the node has `each`. */
  items?: { done: number; total: number };
  /** The nodes of the node's sub-flow, by name. */
  nodes?: Record<string, NodeRecord>;
}

/** A record whose input, output and progress are still JSON text, so that a gateway can pass them on unparsed. */
export interface RawRecord extends Omit<TaskRecord, 'input' | 'output' | 'progress'> {
  inputJson: JsonText;
  outputJson?: JsonText;
  progressJson?: JsonText;
}

export function decodeRecord(raw: RawRecord): TaskRecord {
  const { id, type, state, inputJson, outputJson, progressJson, ...rest } = raw;
  return withoutUndefined({
    id,
    type,
    state,
    input: decodeJson(inputJson),
    output: decodeJson(outputJson),
    progress: decodeJson(progressJson),
    ...rest,
  });
}

/** One page of the results of `list` or `trail`. */
export interface Page<T> {
  items: T[];
  /** Pass this as `cursor` to the same call to get the next page. It is absent on the last page. */
  cursor?: string;
}

/** The number of tasks in each state. */
export type StateCounts = Record<TaskState, number>;

/** Makes `StateCounts` from numbers that are in the order of `TASK_STATES`. A missing number counts as 0. */
export function countsOf(numbers: readonly number[]): StateCounts {
  return Object.fromEntries(TASK_STATES.map((state, index) => [state, numbers[index] ?? 0])) as StateCounts;
}

export function zeroCounts(): StateCounts {
  return countsOf([]);
}

/** The number of tasks of one type in each state. */
export interface TypeStats extends StateCounts {
  type: string;
  /** Whether the type is paused. */
  paused: boolean;
  /** Whether the type is a flow, which needs no worker of its own. */
  flow: boolean;
  /** The number of live workers that have a handler for the type. */
  workers: number;
}

/** The number of tasks in each state, over all types. Finished tasks count until their retention has passed. */
export interface Stats extends StateCounts {
  /** The same counts for each type. */
  types: TypeStats[];
}

/** A task type, as a worker has announced it. */
export interface TypeInfo {
  /** The type's name. */
  type: string;
  description?: string;
  /** The input's JSON Schema, if the task has an `input` schema that can be written as one. */
  inputSchema?: JsonSchema;
  /** The output's JSON Schema, if the task has an `output` schema that can be written as one. */
  outputSchema?: JsonSchema;
}

/** A live worker. Times are epoch milliseconds. */
export interface WorkerInfo {
  id: string;
  /** The name of the machine that the worker runs on. */
  host: string;
  /** The id of the worker's process on that machine. */
  pid: number;
  /** The names of the task types that the worker has handlers for. */
  types: string[];
  /** The most handlers that the worker runs at once. */
  concurrency: number;
  /** The number of handlers that were running at the worker's latest heartbeat. */
  running: number;
  startedAt: number;
  /** When the worker sent its latest heartbeat. */
  seenAt: number;
}
