// Merges what a step has changed in its run's state with what other nodes have changed since the step read it. In
// these functions `before` is the value that the step read, `after` is the value that it left, and `current` is the
// value that the state holds now. None of the three is changed. An undefined value stands for a missing key.
import { isDeepStrictEqual } from 'node:util';
import { isObject } from '../../expression/problems.js';

type List = readonly unknown[];

/** Returns `current` with the step's changes. Where both have changed the same plain value, the step's value wins. */
export function mergeValue(before: unknown, after: unknown, current: unknown): unknown {
  if (isDeepStrictEqual(before, after)) return current;
  if (isDeepStrictEqual(before, current)) return after;
  // Several steps may each create the same missing object or list, as `state.seen ??= []` does, and then add to it.
  const base = before ?? (Array.isArray(after) ? [] : {});
  if (Array.isArray(base) && Array.isArray(after))
    return mergeList(base, after, Array.isArray(current) ? current : []);
  if (isObject(base) && isObject(after)) return mergeObject(base, after, isObject(current) ? current : {});
  return after;
}

function mergeObject(before: object, after: object, current: object): object {
  // Maps treat a key such as `__proto__` like any other.
  const read = new Map<string, unknown>(Object.entries(before));
  const left = new Map<string, unknown>(Object.entries(after));
  const merged = new Map<string, unknown>(Object.entries(current));
  for (const key of new Set([...read.keys(), ...left.keys()])) {
    const value = mergeValue(read.get(key), left.get(key), merged.get(key));
    if (value === undefined) merged.delete(key);
    else merged.set(key, value);
  }
  return Object.fromEntries(merged);
}

function mergeList(before: List, after: List, current: List): List {
  const growth = after.length - before.length;
  if (startsWith(after, before)) return append(current, after.slice(before.length), before.length);
  if (growth > 0 && startsWith(after.slice(growth), before)) return [...after.slice(0, growth), ...current];
  const removed = removedItems(before, after);
  if (removed) return without(current, removed);
  if (keepsPositions(before, after) && keepsPositions(before, current)) {
    const edited = current.map((item, at) =>
      at < before.length ? mergeValue(before[at], after[at], item) : item,
    );
    return append(edited, after.slice(before.length), before.length);
  }
  // The step has rearranged the list, so only what others have appended can be kept.
  return startsWith(current, before) ? [...after, ...current.slice(before.length)] : after;
}

function startsWith(list: List, start: List): boolean {
  return isDeepStrictEqual(list.slice(0, start.length), start);
}

/**
 * Appends the items that the step has added at the position `from`. An assignment beyond the end of a list, such as
 * `state.pages[3] = page`, leaves a gap of nulls. Where there is such a gap, the items keep their positions instead.
 */
function append(current: List, added: List, from: number): List {
  const hasGap = (list: List, at: number): boolean => list[at] === null && list.at(-1) !== null;
  const fillsGap = hasGap(current, from) && added.length === 1 && added[0] !== null;
  if (!hasGap(added, 0) && !fillsGap) return [...current, ...added];
  const length = Math.max(current.length, from + added.length);
  return Array.from({ length }, (_, at) => added[at - from] ?? current[at] ?? null);
}

/** Returns the items that were taken out of `before`, or undefined if `after` differs from it in any other way. */
function removedItems(before: List, after: List): List | undefined {
  let kept = 0;
  const removed = before.filter((item) => {
    const isKept = isDeepStrictEqual(item, after[kept]);
    if (isKept) kept++;
    return !isKept;
  });
  return kept === after.length ? removed : undefined;
}

/** Removes one equal item from `list` for each item of `removed`. */
function without(list: List, removed: List): List {
  const counts = new Map<string, number>();
  for (const text of removed.map((item) => JSON.stringify(item)))
    counts.set(text, (counts.get(text) ?? 0) + 1);
  return list.filter((item) => {
    const text = JSON.stringify(item);
    const count = counts.get(text) ?? 0;
    counts.set(text, count - 1);
    return count <= 0;
  });
}

/** Returns whether `later` still has every position of `before`, and no item has moved to another position. */
function keepsPositions(before: List, later: List): boolean {
  if (later.length < before.length) return false;
  const changedIn = (list: List): string[] =>
    list.flatMap((item, at) => (isDeepStrictEqual(before[at], later[at]) ? [] : JSON.stringify(item)));
  const gone = new Set(changedIn(before));
  return !changedIn(later).some((text) => text !== 'null' && gone.has(text));
}
