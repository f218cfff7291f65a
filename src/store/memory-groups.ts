import { getOrCreate } from '../util/collections.js';
import { isRunningTask } from './claims.js';
import { GroupTurns } from './group-turns.js';
import type { EntryAddress, StoredTask } from './store.js';
import { TABLES } from './tables.js';
import { groupAt, limitAddress, typeLimitedBy } from './type-limits.js';

/** The tasks of one type that have a group and are ready or running. */
interface TypeGroups {
  readonly turns: GroupTurns;
  readonly runningByGroup: Map<string, number>;
  running: number;
}

const newTypeGroups = (): TypeGroups => ({ turns: new GroupTurns(), runningByGroup: new Map(), running: 0 });

/** The index that a `MemoryStore` keeps of the tasks that have a group. A type without such tasks has no part in it. */
export class MemoryGroups {
  readonly #byType = new Map<string, TypeGroups>();

  turnsOf(type: string): GroupTurns | undefined {
    return this.#byType.get(type)?.turns;
  }

  /** Counts the running tasks of one group, or of all the type's groups. */
  running(type: string, group?: string): number {
    const groups = this.#byType.get(type);
    return (group === undefined ? groups?.running : groups?.runningByGroup.get(group)) ?? 0;
  }

  noteWrite(before: StoredTask | undefined, after: StoredTask | undefined): void {
    if (after?.group !== undefined) this.#note(after, after, 1);
    if (before?.group === undefined) return;
    const isSameIndex = after?.group !== undefined && after.type === before.type;
    this.#note(before, isSameIndex ? after : undefined, -1);
  }

  /** Unparks the groups whose limits a write of this entry may have lifted. */
  noteEntryWrite(address: EntryAddress): void {
    const type = typeLimitedBy(address);
    if (type === undefined) return;
    if (address.table === TABLES.groups) this.turnsOf(type)?.unpark(groupAt(address).group);
    else if (address.key === limitAddress('limits', type).key) this.turnsOf(type)?.unpark();
  }

  /** Adds `task` to the counts or takes it off, and keeps `latest` as its record among the ready tasks. */
  #note(task: StoredTask, latest: StoredTask | undefined, step: 1 | -1): void {
    const groups = getOrCreate(this.#byType, task.type, newTypeGroups);
    const { turns, runningByGroup } = groups;
    const { id, type, group } = task as Required<StoredTask>;
    if (step === 1 || !latest) turns.update(id, latest);
    if (isRunningTask(task)) {
      const count = (runningByGroup.get(group) ?? 0) + step;
      if (count > 0) runningByGroup.set(group, count);
      else runningByGroup.delete(group);
      groups.running += step;
      if (step === -1) turns.unpark(group);
    }
    if (groups.running === 0 && turns.isEmpty) this.#byType.delete(type);
  }
}
