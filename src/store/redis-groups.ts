// The index that the Redis store keeps of the tasks that have a group, and what a commit does to it. A claim picks its
// groups inside the script, and a script must declare its keys. So all groups of a type share five keys (see
// `GroupKeys` in `redis/keys.ts`), and two of those are sorted by member, which keeps each group's members together.
//
//   lane     <group>, a zero byte, <MAX_PRIORITY minus the priority, in RANK_DIGITS digits>
//   ready    <lane><order in ORDER_DIGITS digits><'r' if the task is resumed, or else 's'><id>
//   running  <group>, a zero byte, <id>
//
// `group-turns.ts` explains lanes and parking. `redis-groups-script.ts` has the Lua that works on these keys.

import { MAX_PRIORITY } from '../model/limits.js';
import type { RedisKeys } from '../redis/keys.js';
import { getOrCreate } from '../util/collections.js';
import { isReadyTask, isRunningTask } from './claims.js';
import { encodeOrder } from './redis-format.js';
import type { DeclareKey } from './redis-key-writes.js';
import type { StoredTask } from './store.js';

export const RANK_DIGITS = 6;

/**
 * What one commit changes among the groups of one type, apart from the members of `ready` and the new ones of
 * `running`.
 */
interface GroupChanges {
  /** The lanes that get a task, and so need a place in the line. */
  readonly joined: Set<string>;
  /** The lanes that lose a task, and may be empty. */
  readonly left: Set<string>;
  /** The members to remove from `running`. Each also unparks its group, which one without an id does alone. */
  readonly freed: string[];
}

const newChanges = (): GroupChanges => ({ joined: new Set(), left: new Set(), freed: [] });

function laneOf({ group, priority = 0 }: StoredTask): string {
  return `${group!}\0${String(MAX_PRIORITY - priority).padStart(RANK_DIGITS, '0')}`;
}

/** Returns the task's member in `ready`, or undefined if it has none. */
function readyMemberOf(task: StoredTask | undefined): string | undefined {
  if (task?.group === undefined || !isReadyTask(task)) return undefined;
  return laneOf(task) + encodeOrder(task.order) + (task.suspension ? 'r' : 's') + task.id;
}

function runningMemberOf(task: StoredTask | undefined): string | undefined {
  return isRunningTask(task) && task.group !== undefined ? `${task.group}\0${task.id}` : undefined;
}

/** Declares a type's group keys, and returns their indexes in the order in which `openGroups` in Lua takes them. */
export function declareGroupKeys(keys: RedisKeys, type: string, declare: DeclareKey): number[] {
  const { ready, line, parked, running, state } = keys.ofType(type).groups;
  const sortedSets = [ready, line, parked, running].map((name) => declare(name, 'zset'));
  return [...sortedSets, declare(state, 'hash')].map(({ keyIndex }) => keyIndex);
}

/** Collects what one commit does to the groups' keys. */
export class GroupWrites {
  readonly #keys: RedisKeys;
  readonly #declare: DeclareKey;
  readonly #byType = new Map<string, GroupChanges>();

  constructor(keys: RedisKeys, declare: DeclareKey) {
    this.#keys = keys;
    this.#declare = declare;
  }

  planTask(before: StoredTask | undefined, after: StoredTask | undefined): void {
    const isSameType = before?.type === after?.type;
    const [wasReady, isReady] = [readyMemberOf(before), readyMemberOf(after)];
    if (wasReady !== undefined && !(isSameType && wasReady === isReady)) {
      this.#setOf(before!, 'ready').removed.push(wasReady);
      this.#changesOf(before!.type).left.add(laneOf(before!));
    }
    if (isReady !== undefined) {
      this.#setOf(after!, 'ready').added.push('0', isReady);
      this.#changesOf(after!.type).joined.add(laneOf(after!));
    }
    const [wasRunning, isRunning] = [runningMemberOf(before), runningMemberOf(after)];
    if (isSameType && wasRunning === isRunning) return;
    if (isRunning !== undefined) this.#setOf(after!, 'running').added.push('0', isRunning);
    if (wasRunning !== undefined) this.#changesOf(before!.type).freed.push(wasRunning);
  }

  /** Makes the next claim look at the group again if it is parked. */
  unpark(type: string, group: string): void {
    this.#changesOf(type).freed.push(`${group}\0`);
  }

  /** Returns the plan's `groupWrites` (see `APPLY_GROUP_WRITES`), and appends to its `typeChecks`. */
  toPlan(typeChecks: unknown[], claimedTypes: ReadonlySet<string>): unknown[] {
    return Array.from(this.#byType, ([type, { joined, left, freed }]) => {
      const keyIndexes = declareGroupKeys(this.#keys, type, this.#declare);
      keyIndexes.forEach((keyIndex, at) =>
        typeChecks.push(keyIndex, at === keyIndexes.length - 1 ? 'hash' : 'zset'),
      );
      // A claim of the type in the same call uses the freed room itself, and wakes the next worker if need be.
      const wakes = freed.length > 0 && !claimedTypes.has(type);
      const marker = wakes && this.#declare(this.#keys.ofType(type).marker, 'zset').keyIndex;
      return [keyIndexes, [...joined], [...left], freed, marker];
    });
  }

  #changesOf(type: string): GroupChanges {
    return getOrCreate(this.#byType, type, newChanges);
  }

  #setOf({ type }: StoredTask, name: 'ready' | 'running'): ReturnType<DeclareKey> {
    return this.#declare(this.#keys.ofType(type).groups[name], 'zset');
  }
}
