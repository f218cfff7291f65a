// What the main thread (`pool.ts`, `thread.ts`) and a pool thread (`entry.ts`, `monitor.ts`) say to each other. They
// have three channels: the thread's `parentPort`, a port for each task's context, and a little shared memory.

import type { MessagePort } from 'node:worker_threads';
import type { JsonText } from '../../model/json.js';
import type { ThrownError } from '../../model/record.js';
import type { ThreadAnswer } from '../../modules/thread-answer.js';
import type { ContextIdentity } from '../context.js';
import type { KnownStep, Replay, StepEvent, StepRequest } from '../steps/protocol.js';

/** The message that asks a thread to run one task. */
export interface ThreadTask {
  /** The URL of the module that exports the task's definition. */
  readonly module: string;
  readonly identity: ContextIdentity;
  readonly inputJson: JsonText;
  readonly maxValueBytes: number;
  /** The task's durable steps so far. */
  readonly steps: readonly KnownStep[];
  readonly replay: Replay | undefined;
  /** The port on which the task's context sends its `ContextMessage`s and receives the replies. */
  readonly port: MessagePort;
}

/** What a log line needs to name a task. */
export type TaskLabel = Pick<ContextIdentity, 'id' | 'type'>;

/** What a thread reports on its `parentPort`. The key `millrace` tells these from messages that a handler posts. */
export type ThreadReport =
  /** The running task has ended with this output or error. */
  | { millrace: 'answer'; answer: ThreadAnswer<JsonText> }
  /** Nothing that the last task started is running any more, so the thread can take another task. */
  | { millrace: 'rested' }
  /** The last task has left work of these kinds running. The work may still end by itself. */
  | { millrace: 'leftovers'; kinds: string[] }
  /**
   * The thread must take no further task. If `task` is undefined, no task owns the cause, which may be something that
   * a module started on import.
   */
  | { millrace: 'trouble'; task: TaskLabel | undefined; error: ThrownError }
  /** After an uncaught error that was not its own, the running task has long been waiting for nothing visible. */
  | { millrace: 'stuck' };

/**
 * The indexes of the numbers in a thread's shared memory. The main thread can read them even while the thread is
 * blocked, and after it has died.
 */
export const THREAD_STATE = {
  /** The number of the last task whose handler has been called. A thread counts its tasks from 1. */
  started: 0,
  /** While a timer of a task that has ended is running, this is the number of that task. Otherwise it is 0. */
  timerOwner: 1,
  /** A count of the timer and I/O callbacks that the thread has begun. It stands still while the thread is blocked. */
  callbacks: 2,
} as const;

/** The methods of `Backend` that a context on a thread can call. */
export const CONTEXT_METHODS = [
  'push',
  'publish',
  'wait',
  'cancel',
  'getValue',
  'setValue',
  'deleteValue',
] as const;
export type ContextMethod = (typeof CONTEXT_METHODS)[number];

/**
 * What a task's context sends to the main thread. A `call` gets an `answer`, and a `lend` is followed by a
 * `reclaim` with the same `serial`.
 */
export type ContextMessage =
  | { kind: 'progress' | 'log' | 'child' | 'route'; text: string }
  | { kind: 'call'; serial: number; method: ContextMethod; args: unknown[] }
  | { kind: 'lend'; serial: number; awaitedType: string }
  | { kind: 'reclaim'; serial: number }
  | { kind: 'step'; request: StepRequest };

/** What the main thread sends to a task's context. After `suspended` the thread drops the handler and answers. */
export type ContextReply =
  | { kind: 'answer'; serial: number; answer: ThreadAnswer<unknown> }
  | { kind: 'step'; event: StepEvent }
  | { kind: 'suspended' };
