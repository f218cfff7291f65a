// Creates and copies task records. A stored record is never changed in place, because caches and the memory store share
// the same object. To change a task, make a copy here and commit the copy.

import type { StoredTask } from './store.js';

/** A record that has not been committed yet, so that its fields may still be set. */
export type Draft<T> = { -readonly [Key in keyof T]: T[Key] };

/** Returns a shallow copy that may be changed. */
export function copyOf(task: StoredTask): Draft<StoredTask> {
  return { ...task };
}

/** Returns a copy in which the given fields are replaced. */
export function copyWith(task: StoredTask, fields: Partial<StoredTask>): Draft<StoredTask> {
  return Object.assign(copyOf(task), fields);
}

/**
 * Returns the record of a new, queued task. It also names the fields that every task gets later, so that most records
 * share one hidden class in V8. `redis-format.ts` relies on this list: it must have a position for each of these
 * fields.
 */
export function newTask(id: string, type: string, order: number, createdAt: number): Draft<StoredTask> {
  return {
    id,
    type,
    state: 'queued',
    revision: '',
    order,
    createdAt,
    attempts: 0,
    pack: undefined,
    history: undefined,
    dueAt: undefined,
    finishedAt: undefined,
    keepUntil: undefined,
  };
}
