// The rules of a claim (see `claims.ts`) for the stores that choose tasks in this process: `MemoryStore` and
// `ClaimAdapter`. The rules only decide; the store reads and writes. `redis-claim-script.ts` has the same rules in Lua,
// so a change here must be made there too.

import type { ClaimRequest, ClaimStop, TypeClaim, TypeRequest } from './claims.js';
import { beginHistory } from './history.js';
import type { EntryAddress, EntryWrite, StoredTask } from './store.js';
import { copyOf } from './task-copy.js';
import { limitAddress, type FleetLimits, type RateWindow } from './type-limits.js';

/** The part of a type's state that decides how many of its tasks may start. */
export interface TypeLimitState {
  /** The values of the type's entries, in the order of `limitAddresses`. */
  readonly entries: readonly (string | undefined)[];
  /** The number of the type's tasks that are running. */
  readonly running: number;
}

/** The tasks that a claim has chosen from one type, before anything is written. */
export interface ClaimSelection extends Omit<TypeClaim, 'type' | 'tasks'> {
  /** The records to claim, as they are before the claim. */
  readonly tasks: StoredTask[];
  /** The write that counts these tasks in the type's rate window. It is present if a type with limits starts tasks. */
  readonly window?: EntryWrite;
}

/** Returns the addresses of the entries that a claim of the type must read. */
export function limitAddresses(type: string): EntryAddress[] {
  return [limitAddress('limits', type), limitAddress('pause', type), limitAddress('window', type)];
}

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

  /** Returns how many ready tasks `select` must see. That is one more than it can take, to tell if any is left. */
  candidatesFor({ max }: TypeRequest): number {
    return Math.min(max, this.#tasksLeft) + 1;
  }

  /** Chooses among `candidates`, which must be the type's first ready tasks in the order in which they are claimed. */
  select(
    wanted: TypeRequest,
    candidates: readonly StoredTask[],
    { entries, running }: TypeLimitState,
  ): ClaimSelection {
    const [limitsJson, paused, windowJson] = entries;
    if (candidates.length === 0) return { tasks: [], stop: 'empty' };
    if (paused !== undefined) return { tasks: [], stop: 'paused' };
    if (limitsJson === undefined) return this.#take(wanted, candidates, Infinity, Infinity);

    const { concurrency = Infinity, rateLimit, ceded } = JSON.parse(limitsJson) as FleetLimits;
    if (ceded) return { tasks: [], stop: 'ceded' };
    const { now } = this.#request;
    const { max = Infinity, perMs = 0 } = rateLimit ?? {};
    let window = windowJson === undefined ? undefined : (JSON.parse(windowJson) as RateWindow);
    if (!window || now >= window.startedAt + perMs) window = { startedAt: now, claimedAt: now, used: 0 };
    const selection = this.#take(wanted, candidates, concurrency - running, max - window.used);
    const used = window.used + selection.tasks.filter(({ suspension }) => !suspension).length;
    const value = JSON.stringify({ ...window, used } satisfies RateWindow);
    return {
      ...selection,
      retryInMs: selection.stop === 'limited' && used >= max ? window.startedAt + perMs - now : undefined,
      window:
        used > window.used ? { ...limitAddress('window', wanted.type), value, untimed: true } : undefined,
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
   * Takes candidates from the front until something stops the claim. The type's concurrency lets `allowed` more tasks
   * run, and its rate limit lets `startsLeft` of them start.
   */
  #take(
    wanted: TypeRequest,
    candidates: readonly StoredTask[],
    allowed: number,
    startsLeft: number,
  ): ClaimSelection {
    const { multipleOf = 1, only } = wanted;
    const max = Math.min(wanted.max, this.#tasksLeft);
    const isPacked = ({ pack }: StoredTask): boolean => pack !== undefined;
    const isSuspect = ({ redeliveries = 0 }: StoredTask): boolean =>
      redeliveries > 0 && redeliveries >= this.#request.suspectAfter && only === undefined;
    let stop: ClaimStop = 'empty';
    let count = 0;
    for (const task of candidates) {
      if (isPacked(task)) stop = 'packed';
      else if (count >= allowed || (startsLeft <= 0 && !task.suspension)) stop = 'limited';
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
    if ((stop === 'empty' || stop === 'packed') && count % multipleOf !== 0) {
      count -= count % multipleOf;
      if (stop === 'empty') stop = 'partial';
    }
    this.#tasksLeft -= count;
    return { tasks: candidates.slice(0, count), stop, ids };
  }
}

export function hasExpired({ expiresAt }: StoredTask, now: number): boolean {
  return expiresAt !== undefined && expiresAt <= now;
}
