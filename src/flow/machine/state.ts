// The data of the flow machine: what a run stores, which events it takes, and which effects it asks for. Read this
// file first, and then `transition.ts`, which is the machine's entry point.
//
// A run is stored as a *head* (`RunHead`, on the run's task record) and many *cells*. A cell is a small JSON value in
// the run's own table. A *transition* applies events to the run, and it reads and writes only the cells that those
// events touch. That keeps a transition cheap however large the run is. Because cells are stored, the names of their
// fields and the formats of their keys must not change.
//
// The parts of a run nest like a call stack that can branch:
//
// - A *frame* is one instance of a flow within the run: the run's own flow, or a sub-flow. The flow is either a
//   *DAG*, whose nodes start once the nodes that they need have ended, or a *route*, which follows edges from one
//   node to the next and may loop.
// - A *node* belongs to a frame. Each time that the frame reaches the node is a *visit*.
// - A *job* is a node's work for one input. A visit has one job, or with `each` one job for each item. A job waits
//   for a task, a timer, a signal, or the frame of a sub-flow. The run as a whole is the *root job*, whose work is
//   the run's own flow.
// - A *step* is a note to start something, such as "enter this node". A transition takes its steps in order. If the
//   run is paused or the budget is spent, the remaining steps are stored as *postponed steps*.
//
// Work starts downwards, from job to frame to node to job, and results travel back up the same chain. For example:
//
//     name: report
//     nodes:
//       files:  { task: files.list }
//       counts: { task: words.count, each: "${nodes.files}" }
//
// 1. The event `start` creates the root job (cell `j`), which opens frame 2 (cell `f2`). The frame adds a step to
//    enter `files`. That step creates the node `n2.files` and its job `j2.-1.files`, and the transition returns a
//    `push` effect for the job's task.
// 2. The task returns two file names, which arrive in a `task` event. The job is deleted, and its output goes to
//    `n2.files`. The frame adds a step to enter `counts`, which creates `n2.counts` and the jobs `j2.0.counts` and
//    `j2.1.counts`. The transition returns two `push` effects.
// 3. Each of those tasks brings a `task` event, and its output is kept in a cell of its own. The second event ends
//    the node. That closes the frame and ends the root job, so the transition returns the effect `end`.
import type { FailedTry, NodeState } from '../../model/flow-data.js';
import type { JsonText } from '../../model/json.js';
import type { TaskError } from '../../model/record.js';
import type { RetryPolicy } from '../../model/retry.js';

/**
 * An input, output or flow state as a cell holds it. It is JSON text, or the empty string for no value. A large value
 * is instead the key of a separate cell that holds the text. Such a key starts with `@`, and its cell is never
 * rewritten. `RunValues` creates and reads both forms.
 */
export type StoredValue = string;

/** Why a job, a node or a frame has failed. */
export interface FlowFailure {
  /** The path of the node where the failure began, such as `pages[3].fetch`. */
  readonly at?: string;
  readonly error: TaskError;
  /** Whether the job's own timeout has passed. A timeout inside the job's sub-flow does not count. */
  readonly timedOut?: boolean;
}

/** How a job ended. On a route, `action` chooses the edge to follow. */
export type JobResult =
  { readonly output: StoredValue; readonly action?: string } | { readonly failure: FlowFailure };

/** The cell of one instance of a flow within a run: the run's own flow, or a sub-flow. */
export interface Frame {
  /** The name of the published flow whose definition holds this flow. */
  readonly flow: string;
  /** For an inline flow, the names of the nodes that lead to it from the published flow. Otherwise it is empty. */
  readonly within: readonly string[];
  /** The key of the job that waits for this frame, and that gets the frame's result. */
  readonly job: string;
  /** For an inline flow, the id of the enclosing frame, whose input, state and nodes it can also read. */
  readonly outer?: number;
  /** The text that goes before a node's name in errors and on the trail, such as `pages[3].`. */
  readonly prefix: string;
  /** How deeply the frame is nested. The run's own flow has depth 1. */
  readonly depth: number;
  readonly input: StoredValue;
  /** For an inline flow under an `each`, the values of `${item}` and `${index}`. */
  readonly item?: StoredValue;
  readonly index?: number;
  /** The flow's shared state, which expressions read as `${state}`. */
  state?: StoredValue;
  /** How often a retry has reopened the frame. A step from an earlier epoch is ignored. */
  epoch: number;
  /** Whether the frame is under way. It is false once the frame has ended or was stopped. */
  open: boolean;
  /** Present while the frame is being stopped. Only its `always` nodes may then run (see `stopping.ts`). */
  stopping?: {
    /** The cancel or timeout that is the cause. */
    readonly error: TaskError;
    /** The rank of the node and the index of the item that must be stopped next. It is absent once all are. */
    cursor?: { rank: number; index: number };
  };
  /** The error of the node that failed last, which expressions read as `${error}`. */
  error?: TaskError;
  /** For a DAG, the number of nodes that have not ended. */
  left?: number;
  /** For a DAG, the failure that the frame will end with. Of several, it is the one with the lowest rank. */
  failed?: { rank: number; failure: FlowFailure };
  /** For a route, the name of the node that the route has reached. It is absent once the route has ended. */
  current?: string;
  /** For a route, the default input of the next node: the flow's input, then the latest output or handled error. */
  previous?: StoredValue;
  /** For a route, the action that the last node ended with. */
  action?: string;
  /** For a route, the number of visits since it started or was retried. `maxSteps` limits this number. */
  steps?: number;
}

/** How far a node with `each` has got through its list. */
export interface ItemProgress {
  readonly list: StoredValue;
  readonly total: number;
  /** A number that is part of the keys of the items' outputs. It keeps them apart from the outputs of other lists. */
  readonly serial: number;
  /** The index of the first item that has never been started. */
  next: number;
  /** The number of items that have succeeded or, with `continueOnError`, have ended. */
  done: number;
  /** The total length of the items' outputs so far, in characters. */
  length: number;
  /** The indexes of the items whose jobs are under way. */
  active: number[];
  /** The indexes of the items that failed or were stopped. A retry starts these first. */
  redo: number[];
  /** The failed item with the lowest index. While it is set, no more items start. */
  failed?: { index: number; failure: FlowFailure };
  /** Set while a `fill` step for this node is pending, so that no second one is added. */
  filling?: true;
  /** Set once the outputs have passed the size limit while nothing reads them. No more of them are then kept. */
  dropsOutputs?: true;
}

/** The cell of one node in one frame. It describes the node's latest visit, or its wait for the next visit. */
export interface NodeCell {
  state: NodeState;
  visits: number;
  attempts: number;
  /** The position of the visit on the run's trail, which is the list of all visits in the order of their starts. */
  trail?: number;
  startedAt?: number;
  finishedAt?: number;
  output?: StoredValue;
  action?: string;
  error?: TaskError;
  /** The id of the task that the visit's job ended with. A node with `each` has none. */
  task?: string;
  /** The id of the sub-flow's frame, once the visit's job has ended. A node with `each` has none. */
  frame?: number;
  items?: ItemProgress;
  /** While a node of a DAG waits for its needs, the number of them that have ended. */
  arrived?: number;
  /** While a node of a DAG waits for its needs, the number of them that have succeeded. */
  succeeded?: number;
  /** The number of the node's needs that had succeeded when its latest visit began. */
  basis?: number;
  /**
   * Whether the next visit continues the sub-flow or the items of the latest visit. If the field is absent, a retry
   * sets it to true for a node that failed or was cancelled.
   */
  resume?: boolean;
  /** On the run's own route, what came before the latest visit. A retry from this node starts with it again. */
  previous?: StoredValue;
  /** Set on an `always` node of a frame that is being stopped, once the step that enters the node has been added. */
  isEntering?: true;
}

/**
 * The cell of a job, which is a node's work for one input or one item. The cell is deleted when the job succeeds. It
 * is kept when the job fails or is stopped, so that a retry can find the job's sub-flow.
 */
export interface FlowJob {
  readonly input: StoredValue;
  /** The item of the `each`. It is kept only for an inline flow, whose expressions can read it. */
  readonly item?: StoredValue;
  /** The evaluated `wait`, `sleep` or `fail`: a signal's name, a duration or time, or a message. */
  readonly argument?: unknown;
  /**
   * A serial number for what the job waits for at present, or 0 if it waits for nothing. A timer event or a `launch`
   * step that carries another ticket is stale, and is ignored.
   */
  ticket: number;
  /** How often the job has been launched. */
  tries: number;
  /** The attempts that users see: all attempts of the job's tasks, and one for each try of any other work. */
  attempts: number;
  /** The number of the node's fallback tasks that the job has moved on to. */
  fallbacks: number;
  /** The id of the task that the job waits for. */
  task?: string;
  /** The id of the frame of the job's sub-flow. It stays after a failure, so that the next try reopens that frame. */
  frame?: number;
  /** The name of the signal that the job waits for. */
  signal?: string;
  /** The job's one timer: the end of a sleep (`wake`), a timeout, or the delay before the next try (`retry`). */
  timer?: { readonly kind: 'wake' | 'timeout' | 'retry'; readonly at: number };
  /** Set while the job's sub-flow is being stopped. It says how the try ends once that is done. */
  stoppedBy?: 'timeout' | 'cancel';
}

/** The parts of a job's key, which say whose job it is. */
export interface JobAddress {
  readonly frame: number;
  readonly node: string;
  /** The item's index, or -1 for a node without `each`. */
  readonly index: number;
}

/** The key of the root job, which stands for the run as a whole and belongs to no node. */
export const ROOT_JOB = 'j';

/** Builds the keys of a run's cells. */
export const cellKeys = {
  frame: (frame: number): string => `f${frame}`,
  node: (frame: number, node: string): string => `n${frame}.${node}`,
  job: ({ frame, node, index }: JobAddress): string => `j${frame}.${index}.${node}`,
  /** The output of one item of an `each`. */
  itemOutput: (serial: number, index: number): string => `r${serial}.${index}`,
  /** One visit on the run's trail. */
  visit: (position: number): string => `v${position}`,
  /** The failed tries of one visit. */
  failedTries: (position: number): string => `t${position}`,
  /** The ids of the frames whose work has not all been stopped yet. It counts only while the head has `stopping`. */
  framesToStop: 's',
  mailbox: (signal: string): string => `m${signal}`,
  /** One page of postponed steps. The pages are numbered from the head's `agendaFrom` to just below `agendaTo`. */
  postponedSteps: (page: number): string => `a${page}`,
};

/** Splits a job's key into its parts. It returns undefined for `ROOT_JOB`. */
export function jobAddressOf(job: string): JobAddress | undefined {
  if (job === ROOT_JOB) return undefined;
  const firstDot = job.indexOf('.');
  const secondDot = job.indexOf('.', firstDot + 1);
  const frame = Number(job.slice(1, firstDot));
  const index = Number(job.slice(firstDot + 1, secondDot));
  return { frame, index, node: job.slice(secondDot + 1) };
}

/**
 * A note to start new work. Steps are postponed while the run is paused, and when a transition's budget is spent.
 * - `enter` begins a visit of a node. `succeeded` is the number of the node's needs that have succeeded.
 * - `fill` starts more items of a node with `each`.
 * - `launch` starts a job's next try, or its next fallback.
 */
export type MachineStep =
  | { do: 'enter'; frame: number; epoch: number; node: string; succeeded?: number }
  | { do: 'fill'; frame: number; epoch: number; node: string }
  | { do: 'launch'; job: string; ticket: number };

/**
 * A result on its way up from a job. Unlike a step it is never postponed or stored: the transition that creates it
 * also handles it.
 * - `end job` says that the job's current try has ended. The job may still be retried or fall back.
 * - `conclude` says that the job has ended for good. The result goes to the job's node, or ends the run.
 * - `cancelled` says that the job was cancelled, and that its sub-flow has now been stopped.
 */
export type PendingJobResult =
  | { do: 'end job'; job: string; result: JobResult }
  | { do: 'conclude'; job: string; ended: FlowJob; result: JobResult }
  | { do: 'cancelled'; job: string };

/** How a task that was pushed for a job has ended. */
export interface NodeTaskResult {
  readonly attempts: number;
  readonly error?: TaskError;
  readonly outputJson?: JsonText;
  readonly action?: string;
  /** The task's changes to the flow's state (see `model/flow-state.ts`). */
  readonly stateJson?: JsonText;
  readonly failedAttempts?: readonly Pick<FailedTry, 'attempt' | 'finishedAt' | 'error'>[];
}

/**
 * Something that has happened to a run. `job` is always the key of a job's cell.
 * - `start` starts the run. For a run that has started before, it is a retry.
 * - `task` reports that a job's task has ended, and `timer` that a job's timer is due.
 * - `signal`, `pause`, `resume` and `cancel` pass on the user's calls of the same names.
 * - `continue` changes nothing by itself. It causes a transition, which takes up the postponed steps.
 */
export type RunEvent =
  | { kind: 'start'; inputJson: JsonText }
  | { kind: 'task'; job: string; task: string; result: NodeTaskResult }
  | { kind: 'timer'; job: string; ticket: number }
  | { kind: 'signal'; name: string; valueJson: JsonText }
  | { kind: 'pause' | 'resume' | 'cancel' | 'continue' };

/** Something that the machine's caller must do, in the same commit that stores the transition's cells. */
export type RunEffect =
  | {
      kind: 'push';
      job: string;
      task: string;
      type: string;
      inputJson: JsonText;
      retry?: RetryPolicy;
      timeoutMs?: number;
    }
  | { kind: 'cancel'; task: string }
  /** Sets the job's timer to be due at `at`. Without `at`, it cancels the timer. */
  | { kind: 'timer'; job: string; ticket: number; at?: number }
  /** Asks for a `continue` event, because the run has postponed steps or more work to stop. */
  | { kind: 'continue' }
  /** Ends the run as cancelled. */
  | { kind: 'cancelled' }
  /** Ends the run. The run has failed if there is an `error`. */
  | { kind: 'end'; outputJson?: JsonText; action?: string; error?: TaskError };
