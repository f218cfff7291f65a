// The types of a flow's definition as users write it, and of what the queue tells them about published flows. The
// definitions are parsed and run in src/flow.
import type { Duration } from './duration.js';
import type { NodeState, TaskError, TypeInfo } from './record.js';
import type { RetryOptions } from './retry.js';
import type { JsonSchema, Schema } from './schema.js';
import { isTask, type Task, type TaskDefinition } from './task.js';

export type { NodeRecord, NodeState } from './record.js';

export const NODE_RULES = [
  'all_succeeded',
  'all_done',
  'any_succeeded',
  'any_failed',
  'none_failed',
  'always',
] as const;
/**
 * When a node of a DAG runs, judged once all the nodes that it needs have ended.
 *
 * - `all_succeeded`: only if all of them succeeded.
 * - `any_succeeded`: if at least one of them succeeded.
 * - `any_failed`: if at least one of them failed.
 * - `none_failed`: if each of them succeeded or was skipped.
 * - `all_done`: however they ended.
 * - `always`: however they ended, and also if the run is cancelled or times out, which suits a clean-up.
 */
export type NodeRule = (typeof NODE_RULES)[number];

/**
 * One node of a flow. It has at most one of `task`, `flow`, `sleep`, `wait` and `fail`. With none of them, its output
 * is its input.
 *
 * Any string in `input`, `when`, `each`, `set`, `action`, `sleep`, `wait` and `fail` may hold an expression, written
 * `${…}`.
 */
export interface FlowNode {
  /** A note for people who read the flow. */
  description?: string;
  /** The task to run, by name or as its definition. The task's output is the node's output. */
  task?: string | Task;
  /** The flow to run as a part of this run: by name, as what `flow()` returned, or written out in place. */
  flow?: string | Task | InlineFlow;
  /** A duration to sleep for, or an ISO time to sleep until. The node then passes its input on. */
  sleep?: Duration;
  /** The name of a signal to wait for. The value that is sent with `signal()` is the node's output. */
  wait?: string;
  /** A message with which the node fails, and with it the flow. */
  fail?: string;
  /**
   * The node's input. With `each`, the default is the item. Otherwise the default is what came before the node: the
   * flow's input, the output of its one predecessor, or an object of its predecessors' outputs by name.
   */
  input?: unknown;
  /** Skips the node unless this is true. `false`, `null`, no value, `0`, `""`, `[]` and `{}` count as false. */
  when?: string | boolean;
  /**
   * A list, or an expression that gives one. The node does its work once for each item, and its output is the list of
   * their outputs in order. `retry`, `timeout` and `fallback` then apply to each item.
   */
  each?: string | readonly unknown[];
  /** The most items of `each` that are under way at once. The default is 1,000. */
  concurrency?: number;
  /** Whether `each` goes on past an item that fails. Each item then gives `{ ok, output }` or `{ ok, error }`. */
  continueOnError?: boolean;
  /** How to retry the node's work, or just a number of attempts. It replaces the task's own `retry`. */
  retry?: RetryOptions | number;
  /** The time limit for one attempt of the node's task, wait or sub-flow. */
  timeout?: Duration;
  /** Tasks to try once the attempts are used up. They get the same input, one after another, until one succeeds. */
  fallback?: string | Task | readonly (string | Task)[];
  /** The keys to write to the run's shared state when the node's work has succeeded. */
  set?: Readonly<Record<string, unknown>>;
  /** In a DAG, the nodes that must end first, besides those that this node's expressions refer to. */
  needs?: string | readonly string[];
  /** In a DAG, how the nodes that this node needs must have ended for it to run. The default is `all_succeeded`. */
  rule?: NodeRule;
  /** On a route, the action with which the node ends. It replaces the one that the handler gave to `ctx.route()`. */
  action?: string;
  /**
   * On a route, the node to go to for each action. A single name is short for `{ default: name }`. The route ends at a
   * target of `null`, and at a node without `next`.
   */
  next?: string | null | Readonly<Record<string, string | null>>;
}

/** What one item of an `each` with `continueOnError` gives. */
export type ItemResult<Output = unknown> =
  | { ok: true; output: Output; error?: undefined }
  | { ok: false; error: Pick<TaskError, 'code' | 'name' | 'message'>; output?: undefined };

/** A flow that is written out inside a node of another flow. It also holds the keys that every flow has. */
export interface InlineFlow {
  name?: string;
  /** A note for people who read the flow. */
  description?: string;
  /**
   * The first node. Setting it makes the flow a route, which runs one node at a time and can branch and loop. Without
   * it the flow is a DAG, whose nodes run in parallel as soon as the nodes that they need have ended.
   */
  start?: string;
  /** The most visits to nodes that a route may make before it fails. The default is 1,000. */
  maxSteps?: number;
  /** The first values of the state that the nodes share. They may refer to `input`. */
  state?: Readonly<Record<string, unknown>>;
  /** The nodes by name. A name has up to 64 letters, digits, underscores and dashes. */
  nodes: Readonly<Record<string, FlowNode>>;
  /**
   * The flow's output. The default is the output of the last node, or an object of outputs by name if a DAG has several
   * last nodes.
   */
  output?: unknown;
}

/** A flow as plain data, with the same keys as in a YAML or JSON file. Pass it to `flow()` or `publish`. */
export interface FlowDefinition<
  Name extends string = string,
  Input = Schema | JsonSchema,
> extends InlineFlow {
  /** The name by which the flow is pushed. Flows and tasks share one set of names. */
  name: Name;
  /** A Standard Schema or a JSON Schema. A run whose input does not fit is an `INVALID_INPUT` error. */
  input?: Input;
}

/** The text of a flow's definition, with the options for publishing it. */
export interface FlowSource {
  /** The definition in YAML or JSON. */
  readonly text: string;
  /** Task types that the publisher knows. The flow is checked against these and those that workers have announced. */
  readonly types?: readonly TypeInfo[];
  /** Whether to accept a task name that looks like a misspelling of a known one. */
  readonly force?: boolean;
  /** Whether to publish only if there is no flow of that name yet. */
  readonly ifAbsent?: boolean;
}

/** What `flow()` returns at run time. It can be pushed like a task, but has a definition in place of a handler. */
export interface FlowObject extends TaskDefinition {
  /** The definitions to publish, in order: those of the flow objects that its nodes use, and then its own. */
  readonly sources: readonly FlowSource[];
}

export function isFlow(value: unknown): value is Task & FlowObject {
  return isTask(value) && 'sources' in value;
}

/** What `publish` resolves with. */
export interface Publication {
  /** The flow's name. */
  name: string;
  /** The flow's latest version, counted from 1. */
  version: number;
  /** Whether a new version was stored. It is false if the latest version already had this definition. */
  changed: boolean;
  /** Problems that did not stop the flow from being published, such as a task that no worker has announced. */
  warnings: string[];
}

/** One published version of a flow. */
export interface FlowInfo {
  name: string;
  /** The number of this version, counted from 1. */
  version: number;
  /** When this version was published, in epoch milliseconds. */
  publishedAt: number;
  /** The flow's definition as plain data. */
  definition: FlowDefinition<string, JsonSchema>;
}

/** One visit of a run to one of its nodes, as `trail` lists it. Times are epoch milliseconds. */
export interface Visit {
  /** The node's path from the top of the run, such as `pages[3].fetch`. */
  node: string;
  /** Which visit to that node this is, counted from 1. A route that loops visits a node more than once. */
  visit: number;
  /** How the visit ended, or `running` if it has not ended. */
  state: NodeState;
  startedAt: number;
  finishedAt?: number;
  /** The number of attempts that the visit took. */
  attempts: number;
  /** The action with which the visit ended, which picks the next node on a route. */
  action?: string;
  /** Why the visit failed. */
  error?: TaskError;
  /** The id of the task that did the node's work. */
  task?: string;
  /** The latest 50 tries of the visit that failed, oldest first. It is absent if none has. */
  failures?: FailedTry[];
}

/** One failed attempt at a node's work, or at one of its fallbacks. */
export interface FailedTry {
  /** The number of the attempt, counted from 1 for the node's own work and again for each fallback. */
  attempt: number;
  finishedAt: number;
  /** Why it failed. The error has no stack, and a long message is cut short. The record of `task` has it in full. */
  error: TaskError;
  /** The position of the item, if the node has `each`. */
  index?: number;
  /** The name of the fallback task, if the attempt was one of a fallback. */
  fallback?: string;
  /** The id of the task that made the attempt. */
  task?: string;
}
