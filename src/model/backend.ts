// `Backend` is the interface between the typed API that users call and whatever does the work: the engine in this
// process, or a gateway over gRPC. This file holds the interface and the types of its arguments.
import type { BackfillResult, BackfillSpec } from './backfill.js';
import type { FlowInfo, FlowSource, Publication, Visit } from './flow-data.js';
import type { JsonText } from './json.js';
import type { KeyValueBackend } from './key-value.js';
import type { PushSettings } from './push-options.js';
import type {
  FinalState,
  Page,
  RawRecord,
  Stats,
  TaskError,
  TaskState,
  TypeInfo,
  WorkerInfo,
} from './record.js';
import type { RawSchedule, ScheduleSpec } from './schedule.js';
import type { GroupQuery, GroupStats, LimitRecord, LimitSettings, LimitTarget } from './task-limits.js';

export type { ValueAddress } from './key-value.js';

/** What a task takes over from the task or run that pushes it. A parent's record has these fields. */
export interface Inheritance {
  /** The group of a child that is pushed without one of its own. */
  readonly group?: string;
  /** The types whose failures have led to the task through `onFailure`, and the types that those failures pushed. */
  readonly failureChain?: readonly string[];
}

/** For each push that was merged into an earlier task, the id of that task, by the id that the push came with. */
export type MergedPushes = ReadonlyMap<string, string>;

/** One task to push, with its input and options already checked. */
export interface PushSpec {
  readonly id: string;
  readonly type: string;
  readonly inputJson: JsonText;
  readonly settings?: PushSettings;
  /** The id of the task on whose behalf this one is pushed. */
  readonly parent?: string;
  /** What the task inherits from `parent`. If it is left out, the engine reads the parent's record. */
  readonly inherited?: Inheritance;
  /**
   * The `onFailure` of the type, as the producer knows it. It is given for a task that can expire, because that can
   * happen before any worker has declared the type.
   */
  readonly onFailure?: string;
  /** The time of the tick for which a schedule pushes the task. Only the engine sets it. */
  readonly scheduledAt?: number;
  /**
   * Whether an earlier try of this push may have been stored. If so, a record with this id that has only just expired
   * still counts as this push, and the task does not run a second time.
   */
  readonly resent?: boolean;
  /** Whether this process has just generated the id, in which case no record can have it yet. */
  readonly hasNewId?: boolean;
}

/** How a task ended for good. `error` is set unless the task succeeded. */
export interface TaskResult {
  readonly id: string;
  readonly type: string;
  readonly state: FinalState;
  readonly outputJson?: JsonText;
  readonly error?: TaskError;
}

/** The options of `Backend.wait`. */
export interface WaitSpec {
  /** Aborting it rejects the wait with the signal's reason. */
  readonly signal?: AbortSignal;
  /**
   * Whether the caller knows that the task was stored. Such a wait outlasts an outage of the store even if it begins
   * during the outage, and it can be answered from a record that has only just expired.
   */
  readonly resumed?: boolean;
}

/** Chooses the tasks that `list` returns. */
export interface ListQuery {
  /** Lists only the tasks of this type. */
  type?: string;
  /** Lists only the tasks in this state. */
  state?: TaskState;
  /** The most items on a page, from 1 to 1,000. The default is 50. A page of large values holds fewer. */
  limit?: number;
  /** The `cursor` of the previous page. Leave it out to get the first page. */
  cursor?: string;
}

/** Chooses a page of a run's trail. */
export type TrailQuery = Pick<ListQuery, 'limit' | 'cursor'>;

/** Chooses the tasks to watch: one task, the tasks of one type, or with neither field all tasks. */
export interface WatchFilter {
  id?: string;
  type?: string;
}

/**
 * The records of tasks as they change, which is what `watch` reads. A feed sees the effects of every call that is made
 * on the same backend after the feed was created, even before `ready` has resolved.
 */
export interface RecordFeed {
  /** Resolves once the feed is listening. It never rejects, because `next` reports failures. */
  readonly ready: Promise<void>;
  /**
   * Resolves with one or more records, or with undefined once the feed has ended or was closed. The caller must await
   * one call before it makes the next.
   */
  next(): Promise<RawRecord[] | undefined>;
  close(): void;
}

/** What to pause or resume: a task type or flow, one group of a type, one run by its id, or a schedule. */
export type PauseTarget = { type: string; group?: string } | { id: string } | { schedule: string };
/** What to retry. `from` names the node at which the retry of a run starts. */
export type RetryTarget = { id: string; from?: string } | { type: string };
export type DeleteTarget = { id: string } | { type: string; state?: FinalState };

/**
 * Everything that a queue can do, with arguments that are already checked and values as JSON text. The engine
 * implements it, a gateway serves it, and the gRPC client implements it again. The typed API is written once on top of
 * it, which is why all three modes behave alike. A method without a comment does what the method of the same name in
 * `QueueApi` does.
 */
export interface Backend extends KeyValueBackend {
  /**
   * Resolves once all the tasks are stored. Tasks are stored in the order of the calls. It rejects with `CONFLICT` if
   * one of the ids belongs to a different task. It resolves with the pushes that were merged, if there are any.
   */
  push(specs: readonly PushSpec[]): Promise<MergedPushes | undefined>;
  /**
   * Pushes a task and waits for its result. Unlike `push` followed by `wait`, it leaves no gap in which the task could
   * end and its record expire. `onStored` is called once the task is stored, with its id. That is not the id of `spec`
   * if the push was merged into an earlier task.
   */
  run(
    spec: PushSpec,
    options?: { signal?: AbortSignal; onStored?: (id: string) => void },
  ): Promise<TaskResult>;
  /** Resolves with the task's result, also if the task failed. It rejects with `NOT_FOUND` for an unknown id. */
  wait(id: string, options?: WaitSpec): Promise<TaskResult>;
  get(id: string): Promise<RawRecord | undefined>;
  list(query: ListQuery): Promise<Page<RawRecord>>;
  watch(filter: WatchFilter): RecordFeed;
  stats(): Promise<Stats>;
  types(): Promise<TypeInfo[]>;
  workers(): Promise<WorkerInfo[]>;
  cancel(id: string): Promise<boolean>;
  retry(target: RetryTarget): Promise<number>;
  delete(target: DeleteTarget): Promise<number>;
  /** Does the work of both `pause` and `resume`. */
  setPaused(target: PauseTarget, paused: boolean): Promise<void>;
  /** Replaces the target's override, or clears it if `settings` is undefined. */
  setLimits(target: LimitTarget, settings: LimitSettings | undefined): Promise<void>;
  limits(): Promise<LimitRecord[]>;
  groups(query: GroupQuery): Promise<GroupStats[]>;
  schedule(spec: ScheduleSpec): Promise<RawSchedule>;
  unschedule(name: string): Promise<boolean>;
  /** Returns all schedules or, given `names`, the schedules with those names that exist. */
  schedules(names?: readonly string[]): Promise<RawSchedule[]>;
  /** Pushes a schedule's task now, under the given id. A repeat with the same id pushes nothing more. */
  runSchedule(name: string, id: string): Promise<void>;
  backfill(name: string, range: BackfillSpec): Promise<BackfillResult>;
  /** Stores a schedule again after a data loss, unless a schedule of that name has been declared since. */
  restoreSchedule(lost: RawSchedule): Promise<void>;
  /** Returns a random string that identifies the namespace's data. It changes when the store has lost that data. */
  epoch(): Promise<string>;
  publish(source: FlowSource): Promise<Publication>;
  /** Returns the latest version of each flow or, given a name, all versions of that flow. */
  flows(name?: string): Promise<FlowInfo[]>;
  signal(id: string, name: string, valueJson: JsonText, signalId?: string): Promise<void>;
  trail(id: string, query: TrailQuery): Promise<Page<Visit>>;
}
