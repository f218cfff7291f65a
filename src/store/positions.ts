// Sorting and paging for the `list` method of the built-in stores.

import { compareText } from '../util/collections.js';
import type { Position } from './store.js';

/** Compares two positions in the order of `Store.list`. */
export function newestFirst(a: Position, b: Position): number {
  return b.order - a.order || compareText(a.id, b.id);
}

/** Returns the first `limit` candidates that come later in the list than `after`. It may reorder `candidates`. */
export function pageOf(candidates: Position[], after: Position | undefined, limit: number): Position[] {
  const later = after ? candidates.filter((position) => newestFirst(after, position) < 0) : candidates;
  return later.sort(newestFirst).slice(0, limit);
}
