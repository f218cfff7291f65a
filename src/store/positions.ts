// Sorting and paging for the `list` method of the built-in stores, and reading all pages of any store.

import type { TaskState } from '../model/record.js';
import { compareText } from '../util/collections.js';
import type { Position, StoredTask, TaskStore } from './store.js';

const TASKS_PER_PAGE = 500;

/** Compares two positions in the order of `Store.list`. */
export function newestFirst(a: Position, b: Position): number {
  return b.order - a.order || compareText(a.id, b.id);
}

/** Returns the first `limit` candidates that come later in the list than `after`. It may reorder `candidates`. */
export function pageOf(candidates: Position[], after: Position | undefined, limit: number): Position[] {
  const later = after ? candidates.filter((position) => newestFirst(after, position) < 0) : candidates;
  return later.sort(newestFirst).slice(0, limit);
}

/** Reads the records of a type that are in one state, a page at a time and newest first. */
export async function* readAllTasks(
  store: TaskStore,
  type: string,
  state: TaskState,
): AsyncGenerator<StoredTask[]> {
  for (let after; ;) {
    const page = await store.list({ type, state, after, limit: TASKS_PER_PAGE });
    const found = page.length > 0 ? await store.read(page.map(({ id }) => id)) : [];
    yield found.flatMap((values) => (values?.task.state === state ? values.task : []));
    if (page.length < TASKS_PER_PAGE) return;
    after = page.at(-1);
  }
}
