// The rules of a claim (see `claims.ts`) for the stores that choose tasks in this process: `MemoryStore` and
// `ClaimAdapter`. The rules only decide; the store reads and writes. `redis-claim-script.ts` has the same rules in Lua,
// so a change here must be made there too.

import { ClaimLimits, type LimitEffects, type LimitReader } from './claim-limits.js';
import type { ClaimRequest, ClaimStop, TypeClaim, TypeRequest } from './claims.js';
import { GroupTurns, type TurnPlan } from './group-turns.js';
import { beginHistory } from './history.js';
import type { StoredTask } from './store.js';
import { copyOf } from './task-copy.js';
import { UNGROUPED } from './type-limits.js';

/** The tasks that a claim has chosen from one type, before anything is written. */
export interface ClaimSelection extends Omit<TypeClaim, 'type' | 'tasks'>, LimitEffects {
  /** The records to claim, as they are before the claim. */
  readonly tasks: StoredTask[];
  /** Moves the turns of the groups on. The store calls it if it makes the claim, before it updates the `GroupTurns`. */
  readonly takeTurns?: () => void;
}

/** The front of a list of candidates. `stop` is `limited` only if the limits of the whole type have cut it. */
type TakenTasks = Pick<ClaimSelection, 'tasks' | 'stop' | 'ids'>;

/** Chooses the tasks for one claim request. It keeps count of what the request may still take over all its types. */
export class ClaimRules {
  readonly #request: ClaimRequest;
  #tasksLeft: number;
  #inputLengthLeft: number;

  constructor(request: ClaimRequest) {
    this.#request = request;
    this.#tasksLeft = request.max;
    this.#inputLengthLeft = request.maxInputLength;
  }

  /**
   * Returns how many ready tasks without a group `select` must see. That is one more than it can take, to tell if any
   * is left.
   */
  candidatesFor({ max }: TypeRequest): number {
    return Math.min(max, this.#tasksLeft) + 1;
  }

  /**
   * Chooses a type's tasks. `listed` must be its first ready tasks that have no group, in the order in which they are
   * claimed, or else the task that `wanted.only` names. `grouped` holds the ready tasks that have a group.
   */
  select(
    wanted: TypeRequest,
    listed: readonly StoredTask[],
    grouped: GroupTurns | undefined,
    reader: LimitReader,
  ): ClaimSelection {
    const { now } = this.#request;
    const limits = new ClaimLimits(wanted.type, reader, now);
    const hasGrouped = wanted.only === undefined && grouped?.isEmpty === false;
    const refusal = limits.isPaused ? 'paused' : limits.fleet?.ceded && 'ceded';
    const stop = listed.length === 0 && !hasGrouped ? 'empty' : refusal;
    if (stop) return { tasks: [], stop, ...limits.effectsOf([], false) };
    if (!hasGrouped && !limits.limitsUngrouped && listed[0]!.group === undefined) {
      const taken = this.#take(wanted, listed, limits, true);
      return { ...taken, ...limits.effectsOf(taken.tasks, taken.stop === 'limited') };
    }

    // Without other groups there are no turns to remember, but the group's own limits still apply.
    const turns = hasGrouped ? grouped : new GroupTurns();
    for (const task of listed) turns.update(task.id, task);
    const ungrouped = listed.filter(({ group }) => group === undefined);
    const plan: TurnPlan = turns.plan(this.candidatesFor(wanted), ungrouped, limits.ofGroup, now);
    const taken = this.#take(wanted, plan.candidates, limits, !plan.isCutShort);
    const takeTurns = (): void => {
      for (const task of taken.tasks) turns.noteTaken(task, limits.ofGroup(task.group ?? UNGROUPED).weight);
    };
    const selection = { ...taken, ...limits.effectsOf(taken.tasks, taken.stop === 'limited'), takeTurns };
    if (taken.stop !== 'empty' || !plan.hasBlockedGroups) return selection;
    return {
      ...selection,
      stop: 'limited',
      retryInMs: plan.retryAt === Infinity ? undefined : plan.retryAt - now,
    };
  }

  /** Returns the record as it is after the claim. */
  begin(task: StoredTask): StoredTask {
    const { token, revision, worker, now, dueAt } = this.#request;
    const next = copyOf(task);
    next.state = 'running';
    next.revision = revision;
    next.pack = token;
    next.dueAt = dueAt;
    if (task.suspension) {
      next.history = task.history!.with(-1, { ...task.history!.at(-1)!, worker });
      return next;
    }
    next.attempts = task.attempts + 1;
    next.history = beginHistory(task.history, next.attempts, worker, Math.max(now, task.readyAt ?? 0));
    return next;
  }

  /**
   * Takes candidates from the front until something stops the claim. `mayWait` says whether candidates that do not fill
   * a batch are left to wait for more. They are not if a group's limit would let no more join them.
   */
  #take(
    wanted: TypeRequest,
    candidates: readonly StoredTask[],
    { room, starts }: ClaimLimits,
    mayWait: boolean,
  ): TakenTasks {
    let startsLeft = starts;
    const { multipleOf = 1, only } = wanted;
    const max = Math.min(wanted.max, this.#tasksLeft);
    const isPacked = ({ pack }: StoredTask): boolean => pack !== undefined;
    const isSuspect = ({ redeliveries = 0 }: StoredTask): boolean =>
      redeliveries > 0 && redeliveries >= this.#request.suspectAfter && only === undefined;
    let stop: ClaimStop = 'empty';
    let count = 0;
    for (const task of candidates) {
      if (isPacked(task)) stop = 'packed';
      else if (count >= room || (startsLeft <= 0 && !task.suspension)) stop = 'limited';
      else if (count >= max || (this.#inputLengthLeft <= 0 && count % multipleOf === 0)) stop = 'more';
      // A suspect is reported only when it is first. Behind other tasks, it is left for the next claim to report.
      else if (isSuspect(task)) stop = count > 0 ? 'more' : 'suspect';
      if (stop !== 'empty') break;
      this.#inputLengthLeft -= task.inputLength ?? 0;
      if (!task.suspension) startsLeft--;
      count++;
    }
    const ids =
      stop === 'packed' || stop === 'suspect'
        ? candidates.filter(stop === 'packed' ? isPacked : isSuspect).map(({ id }) => id)
        : undefined;
    if (((stop === 'empty' && mayWait) || stop === 'packed') && count % multipleOf !== 0) {
      count -= count % multipleOf;
      if (stop === 'empty') stop = 'partial';
    }
    this.#tasksLeft -= count;
    return { tasks: candidates.slice(0, count), stop, ids };
  }
}
