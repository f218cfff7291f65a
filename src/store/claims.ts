// The contract of a claim. A claim chooses the next tasks for a worker and begins their attempts, in one atomic step.
// It is the only rule of a task's life that a store implements itself. `claim-rules.ts` implements it in TypeScript,
// and `redis-claim-script.ts` in Lua, each with one more file for limits and one for groups.
//
// 1. A task is ready if it is `queued`, is first in its key's line, is not a run of a flow and has not expired.
// 2. Ready tasks are taken by priority, the highest first, and then by `order`. A store may ignore the priority of a
//    task that is still in a pack, which is the broker job in which release 0.1.0 sends tasks to its workers.
// 3. Nothing is claimed from a paused or held type, or beyond the type's limits (see `type-limits.ts`). The
//    concurrency limit counts the type's `running` records, and the rate limit counts the tasks that claims started.
// 4. A claimed task is `running`, has one more attempt and one more item in its history, and names the claim's token.
//    The attempt starts at the request's `now`, or at the task's `readyAt` if that is later. The store reports this
//    change to its listeners like any other.
// 5. A task with a `suspension` is resumed, and does not start. It keeps its attempts, the last item of its history
//    gets the new worker's name, and the rate limit neither counts it nor stops at it. It keeps its place by rule 2,
//    so it still waits behind a task that the rate limit has stopped.
// 6. Within a priority, the groups take turns, and `order` counts only inside a group. In its turn a group starts as
//    many tasks as its weight. A group that gets work, or is free again after a limit, goes to the back of the line.
//    The tasks without a group are one group.
// 7. A group that is paused, held or at its own limits is passed over, and holds back no other.
// 8. A named limit counts the tasks of all its types. A type that it has stopped gets a place in a line, and keeps
//    it until it starts a task. The limit's next room is left to the type that has waited longest. Each of that type's
//    other named limits keeps room for one of its tasks, or it might never find room in all of them at once.

import type { MillraceError } from '../model/errors.js';
import type { Commit, TaskStore, StoredTask, TaskValues } from './store.js';

/** The most tasks in one claim. A claim of this size keeps a store busy for a few milliseconds at most. */
export const MAX_CLAIMED_TASKS = 1000;
/**
 * Roughly the most types that a worker names in one claim. On Redis each type adds 5 to 9 keys to the command, and some
 * servers allow only 3,999 arguments.
 */
export const MAX_CLAIMED_TYPES = 200;

/** What a claim asks of one type. */
export interface TypeRequest {
  readonly type: string;
  /** The most tasks to claim. With zero the claim takes nothing, but its `stop` says whether a task is ready. */
  readonly max: number;
  /** The batch size, for a batch handler. If the ready tasks run out, those that do not fill a batch stay queued. */
  readonly multipleOf?: number;
  /** The id of the only task to claim. The task need not be next in order, and it may be a suspect. */
  readonly only?: string;
}

export interface ClaimRequest {
  /** The name of this claim, which is written on its tasks. An outcome is recorded only while the task names it. */
  readonly token: string;
  /** The revision that the claimed records get. It differs from the revision of the accompanying commit. */
  readonly revision: string;
  /** The worker's name, for the history of each claimed task. */
  readonly worker: string;
  readonly now: number;
  /** True if `now` follows the store's clock. The store may then advance `now` to the time of the request's arrival. */
  readonly isStoreTime?: boolean;
  /** The `dueAt` that the claimed records get. It is given for attempts that end unless the worker renews them. */
  readonly dueAt?: number;
  /**
   * A task that has lost this many workers is a *suspect*: it may be what kills them. A claim takes a suspect only if
   * `only` names it.
   */
  readonly suspectAfter: number;
  /** The most tasks to claim over all types. The types are served in the order of `types`. */
  readonly max: number;
  /** The claim begins no further task or batch once the claimed inputs total about this many characters. */
  readonly maxInputLength: number;
  readonly types: readonly TypeRequest[];
}

/**
 * The reason why a claim took no more tasks of a type.
 * - `more`: the claim has taken all that it may, and more tasks are ready.
 * - `empty`: no more tasks are ready.
 * - `partial`: some tasks are ready, but too few for a batch.
 * - `paused`: the type is paused.
 * - `limited`: a limit or a hold keeps the ready tasks from starting, or their groups are paused.
 * - `ceded`: the type is left to workers of release 0.1.0 (see `FleetLimits.ceded`).
 * - `suspect`: the next task is a suspect (see `ClaimRequest.suspectAfter`).
 * - `packed`: the next task is in a pack of release 0.1.0, and must be taken out of the pack first.
 * - `damaged`: the store cannot read its data for this type. The request's other types are still served.
 */
export type ClaimStop =
  'more' | 'empty' | 'partial' | 'paused' | 'limited' | 'ceded' | 'suspect' | 'packed' | 'damaged';

/** What a claim took of one type. */
export interface TypeClaim {
  readonly type: string;
  /** The claimed records, in order and with their inputs. An input is absent if the store has lost it. */
  readonly tasks: readonly TaskValues[];
  readonly stop: ClaimStop;
  /** If `stop` is `suspect` or `packed`, the ids of the next task and of some later tasks of the same kind. */
  readonly ids?: readonly string[];
  /** If `stop` is `limited`, the time after which another claim is worth making, even without a wake-up. */
  readonly retryInMs?: number;
  /** The earliest due time of the entries that the claim has written. A store may leave it to `nextDueAt`. */
  readonly entriesDueAt?: number;
  /** If `stop` is `damaged`, the store's error message. */
  readonly damage?: string;
}

export interface ClaimResult {
  /** One item for each requested type. It is absent if the claim may have been made but its reply was lost. */
  readonly types?: readonly TypeClaim[];
  /** The error that kept the claim from returning tasks, although the commit was applied. `types` is then absent. */
  readonly failure?: Error;
  /**
   * The time at which the next record or entry is due. A store gives it only if the request's `max` is 0, and only if
   * finding it costs no extra call.
   */
  readonly nextDueAt?: number;
}

/** The ready tasks of one group. */
export interface GroupBacklog {
  readonly group: string;
  readonly queued: number;
  readonly running: number;
  /** The first task of each priority. A store may leave out some of the lower priorities if there are many. */
  readonly firstIds: readonly string[];
}

/** `hasPacks` is true if the cause of the wake-up is a pack that a process of release 0.1.0 has sent to the broker. */
export type ReadyListener = (hasPacks?: boolean) => void;

/** The error with which to refuse pushes, or undefined if the store has room for them. */
export type RoomRefusal = MillraceError | undefined;

/** A store that can also claim, which is what the engine needs. `ClaimAdapter` makes one from any public `Store`. */
export interface ClaimingStore extends TaskStore {
  /** Applies the commit and then claims. If the commit conflicts, it does neither and resolves with undefined. */
  commitAndClaim(commit: Commit, request: ClaimRequest): Promise<ClaimResult | undefined>;
  /**
   * Calls the listener once, when something has happened since the type's last claim that may let a new claim succeed.
   * Each such event wakes one listener in the whole fleet, and a claim that stops with `more` wakes the next listener.
   * Returns the function that removes the listener.
   */
  onceReady(type: string, listener: ReadyListener): () => void;
  /**
   * Calls the listener once, when any process has committed a record or entry that is due within `DUE_SOON_MS`. Each
   * such event wakes one listener in the fleet. Returns the function that removes the listener.
   */
  onceDueSoon(listener: () => void): () => void;
  /**
   * Returns up to `count` of the type's groups that have the most ready tasks. Among more than 1,000 groups, a store
   * may miss one that has less than a thousandth of the tasks.
   */
  largestGroups(type: string, count: number): Promise<GroupBacklog[]>;
  /**
   * Says whether the store has room for pushes of about this size. A store may refuse pushes before it is full, to
   * keep room for finishing the tasks that it holds.
   */
  checkRoom?(bytes: number): RoomRefusal | Promise<RoomRefusal>;
}

/** A due time that is further off than this needs no wake-up, because every worker's heartbeat learns of it in time. */
export const DUE_SOON_MS = 5000;

/** Returns whether a claim could take the task. The caller must still rule out that it has expired or is in a pack. */
export function isReadyTask({ state, ahead, run }: StoredTask): boolean {
  return state === 'queued' && ahead === undefined && run === undefined;
}

export function hasExpired({ expiresAt }: StoredTask, now: number): boolean {
  return expiresAt !== undefined && expiresAt <= now;
}

/** Returns whether the task counts against the limits on concurrency. A run holds no worker, so it does not. */
export function isRunningTask(task: StoredTask | undefined): task is StoredTask {
  return task?.state === 'running' && task.run === undefined;
}
