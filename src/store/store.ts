// The whole of a task's record, and the types of `contract.ts` applied to that record. Code inside Millrace imports the
// store's types from here. The names of a record's fields are stored, so they cannot change.

import type { JsonText } from '../model/json.js';
import type { AttemptRecord, LogLine, Metadata, TaskError } from '../model/record.js';
import type { RetryPolicy } from '../model/retry.js';
import type { CommitOf, ListenerOf, StoreOf, TaskIndex, TaskValuesOf, TaskWriteOf } from './contract.js';

export type { Due, Entry, EntryAddress, EntryWrite, Position, StoreQuery, Subscription } from './contract.js';

/** The number of characters in a revision. The Redis scripts cut the revision off a record by this length. */
export const REVISION_LENGTH = 8;

/** The part of a run's state that is kept on the run's record. The rest is in the table that the record owns. */
export interface RunHead {
  /** The version of the flow that the run started with. */
  readonly version: number;
  /** By flow name, the hash of the definition that the run uses for its own flow and each flow that it can reach. */
  readonly flows: Readonly<Record<string, string>>;
  /** The nodes that the run was asked to reach, if it does not run the whole flow. */
  readonly targets?: readonly string[];
  /** How deeply the run is nested in other runs. It is above 1 for a run that is the task of another run's node. */
  readonly depth?: number;
  readonly startedAt?: number;
  readonly paused?: boolean;
  /**
   * Set from a cancel until the run has ended, which it does once its work is stopped and its `always` nodes have run.
   */
  readonly cancelling?: true;
  /** Set while a cancel or a timeout has more work to stop than has fitted into the commits so far. */
  readonly stopping?: true;
  /** The node from which the run goes on, while a retry waits for its start. */
  readonly retryFrom?: string;
  /** The trace context that the run adds to its nodes' metadata, so that their spans nest under the run's span. */
  readonly trace?: Metadata;
  /** The number of the frame that runs the run's own flow. It is set when the run starts. */
  readonly frame?: number;
  /** The last serial number that the run has given out. */
  readonly serial: number;
  /** The number of visits in the run's trail. */
  readonly visits: number;
  /** The number of the run's tasks that are under way. */
  readonly tasks: number;
  /** The number of signals that the run keeps because no node has taken them yet. */
  readonly signals: number;
  /**
   * Steps that the run has deferred are stored in numbered pages. The pages that are left have the numbers from
   * `agendaFrom` up to, but not including, `agendaTo`.
   */
  readonly agendaFrom: number;
  readonly agendaTo: number;
  /** Present while the run has events that wait for a costly evaluation. */
  readonly deferred?: {
    /** `from` and `to` bound the sequence numbers of the waiting events. */
    readonly from: number;
    readonly to: number;
    /** The number of waiting events that are signals. */
    readonly signals: number;
    /** The process that works on the events. Another process may take over once `heldUntil` has passed. */
    readonly holder: string;
    readonly heldUntil: number;
  };
}

/** The part of a task's journal that is kept on its record (see `queue/journal/entries.ts`). A missing number is 0. */
export interface JournalHead {
  /** The number of items that have ever been added to the inbox. */
  readonly received?: number;
  /** The number of those that are signals, and the number of signals that the handler has taken. */
  readonly signals?: number;
  readonly signalsTaken?: number;
  /** Set once a step is stored. */
  readonly hasSteps?: true;
  /** Set while the handler waits for a child of `ctx.run`. */
  readonly hasOpenChildren?: true;
  /** The number of commits that have started children. It shows whether one whose reply was lost has been applied. */
  readonly childCommits?: number;
  /** Set while the table also holds the notes of the running attempt (see `queue/notes.ts`). */
  readonly hasNotes?: true;
  /** How long the handler stays in memory before it is suspended, if it was once seen to work outside its steps. */
  readonly stayMs?: number;
}

/** What an attempt keeps while its handler is suspended. */
export interface Suspension {
  /** How much of the attempt's timeout has been used. */
  readonly ranMs?: number;
  /** The failure that started the fallback, if it is the fallback that was suspended. */
  readonly handlerError?: TaskError;
}

/** A task's record without its input and output, which are large and written once. */
export interface StoredTask extends TaskIndex {
  readonly createdAt: number;
  /** The number of attempts that have been counted, including one that is running. */
  readonly attempts: number;
  /**
   * While the task runs, this is the token of the claim that holds it. The name comes from release 0.1.0, which sends
   * tasks to its workers in broker jobs called packs. That release keeps the id of the task's pack here, also while
   * the task is queued, and its processes compare this field before they record an outcome.
   */
  readonly pack?: string;
  readonly priority?: number;
  readonly retry?: RetryPolicy;
  readonly timeout?: number;
  readonly metadata?: Metadata;
  /** The input's length in characters. It is set only if the input is long enough to limit the size of a claim. */
  readonly inputLength?: number;
  /** Tasks of one type that share a key form a line, and run one at a time. */
  readonly key?: string;
  /** Set on a task that was pushed with `debounce`. Its `key` is then made from the key of that option. */
  readonly isDebounced?: true;
  readonly group?: string;
  /** The value that no other unfinished task of the type may have. */
  readonly unique?: string;
  /** The end of the time in which `throttle` merges pushes into this task. The record is kept at least until then. */
  readonly throttledUntil?: number;
  /** The type to push if the task fails for good, unless a worker has declared another (see `queue/on-failure.ts`). */
  readonly onFailure?: string;
  /** The types that a failure of this task must not push, because they have led to it (see `queue/on-failure.ts`). */
  readonly failureChain?: readonly string[];
  /** The ids of the tasks directly ahead of and behind this task in its key's line. */
  readonly ahead?: string;
  readonly behind?: string;
  /**
   * The time at which the task became first in its key's line. A claim that was sent just before that time must not
   * give the attempt an earlier start.
   */
  readonly readyAt?: number;
  readonly parent?: string;
  readonly children?: readonly string[];
  readonly runAt?: number;
  readonly expiresAt?: number;
  /** The time of the tick for which a schedule has pushed the task or run. */
  readonly scheduledAt?: number;
  /** How often the task was queued again because its worker was lost. */
  readonly redeliveries?: number;
  /** The ids of the input schemas that have rejected the task's input since its last attempt. */
  readonly rejectedBy?: readonly string[];
  readonly history?: readonly AttemptRecord[];
  readonly logs?: readonly LogLine[];
  readonly progressJson?: JsonText;
  readonly finishedAt?: number;
  /** The end of a finished task's retention. */
  readonly keepUntil?: number;
  readonly error?: TaskError;
  /** The key of the output in the storage of the `results` option, if the output is kept there. */
  readonly outputKey?: string;
  /** The action that the handler chose with `ctx.route()`. */
  readonly action?: string;
  /** The state that one attempt leaves for the next attempt. */
  readonly checkpointJson?: JsonText;
  /** If the task belongs to a node of a flow, this names the job that it does for the run in `parent`. */
  readonly job?: string;
  /** Present if the task is a run of a flow. */
  readonly run?: RunHead;
  /** Present if the task has durable steps, or has been sent a signal. */
  readonly journal?: JournalHead;
  /** Present from the first time that an attempt is suspended until that attempt ends. A claim resumes the attempt. */
  readonly suspension?: Suspension;
  /** The tasks that wait for this one in `ctx.run`. The order tells each from a later task with the same id. */
  readonly waiters?: readonly Pick<TaskIndex, 'id' | 'order'>[];
}

/** A store as Millrace sees it, with whole records. */
export type TaskStore = StoreOf<StoredTask>;
export type Commit = CommitOf<StoredTask>;
export type TaskWrite = TaskWriteOf<StoredTask>;
export type TaskValues = TaskValuesOf<StoredTask> & {
  /** True if the task had an output that the store has lost, as when Redis evicts a key. */
  readonly hasLostOutput?: boolean;
};
export type StoreListener = ListenerOf<StoredTask>;
