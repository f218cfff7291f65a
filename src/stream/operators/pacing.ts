// The operators that decide when, or whether, an item goes on: `batch`, `rateLimit` and `dropDuplicates`.
import Denque from 'denque';
import TinyQueue from 'tinyqueue';
import { checkInteger, checkKeys, optional } from '../../model/checks.js';
import { parseDuration, type Duration } from '../../model/duration.js';
import { ignore, invalid } from '../../model/errors.js';
import { getOrCreate } from '../../util/collections.js';
import { node } from '../definition.js';
import { withTimeRole } from '../event-time.js';
import { checkFlag } from '../options.js';
import { inAndOut, type Operator } from './basic.js';
import { identityOf, optionalFunction, Timeline, type TimeOf } from './timeline.js';

/** How many items `dropDuplicates` lets get ahead of its slowest input, before it forgets keys without that input. */
const MAX_AHEAD = 100_000;

/** At least one of the two must be given. With both, a batch is emitted at whichever comes first. */
export interface BatchOptions {
  /** A batch is emitted when it has this many items. */
  size?: number;
  /** A batch is emitted this long after its first item arrived. */
  wait?: Duration;
}

export function batch<Item>(options: BatchOptions): Operator<Item, Item[]> {
  checkKeys(options, ['size', 'wait'], 'options');
  const size = optional(options.size, (given) => checkInteger(given, 'options.size', 1));
  const waitMs = optional(options.wait, (given) => parseDuration(given, 'options.wait'));
  if (size === undefined && waitMs === undefined) throw invalid('options', 'must have size, wait or both.');
  const definition = node({
    name: 'batch',
    ...inAndOut<Item, Item[]>(),
    create({ emit, after }) {
      let items: Item[] = [];
      let cancelTimer = ignore;
      const flush = (): void => {
        cancelTimer();
        if (items.length > 0) emit.out(items);
        items = [];
      };
      const add = (item: Item): void => {
        if (items.push(item) === size) flush();
        else if (items.length === 1 && waitMs !== undefined) cancelTimer = after(waitMs, flush);
      };
      return { on: { in: add }, flush };
    },
  });
  return withTimeRole({ regroups: true }, definition);
}

export interface RateLimitOptions {
  /** The most items that are let through in any span of `per`. */
  max: number;
  per: Duration;
  /** Whether an item over the limit is dropped. By default it waits. */
  drop?: boolean;
}

export function rateLimit<Item>(options: RateLimitOptions): Operator<Item, Item> {
  checkKeys(options, ['max', 'per', 'drop'], 'options');
  const max = checkInteger(options.max, 'options.max', 1);
  const perMs = parseDuration(options.per, 'options.per', 1);
  const drop = checkFlag(options.drop ?? false, 'options.drop');
  return node({
    name: 'rateLimit',
    ...inAndOut<Item, Item>(),
    create({ emit, now, sleep, signal }) {
      /** The times at which items were let through within the last `per`, oldest first. */
      const passed = new Denque<number>();
      const pass = (item: Item): Promise<void> | undefined => {
        const time = now();
        // A time in the future was noted before the clock was set back. It is forgotten too, or it would block items.
        while (passed.length > 0 && (passed.peekFront()! + perMs <= time || passed.peekFront()! > time))
          passed.shift();
        if (passed.length < max) {
          passed.push(time);
          emit.out(item);
          return undefined;
        }
        // After an abort every sleep ends at once, so trying again would spin.
        if (drop || signal.aborted) return undefined;
        return sleep(passed.peekFront()! + perMs - time).then(() => pass(item));
      };
      return { on: { in: pass } };
    },
  });
}

export interface DuplicateOptions<Item> {
  /** An item is dropped if another with the same key was let through less than this long before. */
  within: Duration;
  /** Returns an item's key. By default the item itself is the key. Objects and arrays are compared as JSON. */
  by?: (item: Item) => unknown;
  /** Returns the time that an item carries. By default the time of its arrival is used. */
  time?: TimeOf<Item>;
}

export function dropDuplicates<Item>(options: DuplicateOptions<Item>): Operator<Item, Item> {
  checkKeys(options, ['within', 'by', 'time'], 'options');
  const withinMs = parseDuration(options.within, 'options.within', 1);
  const by = optionalFunction(options.by, 'by');
  const timeOf = optionalFunction(options.time, 'time');
  const definition = node({
    name: 'dropDuplicates',
    ...inAndOut<Item, Item>(),
    create(ctx) {
      /** For each key, the times of the items that were let through, earliest first. */
      const timesByKey = new Map<unknown, number[]>();
      /** The same items over all keys, so that old ones can be forgotten without a search. */
      const passed = new TinyQueue<{ key: unknown; time: number }>([], (a, b) => a.time - b.time);
      const forgetOld = (): void => {
        while (passed.length > 0 && passed.peek()!.time + withinMs <= timeline.watermark) {
          const { key } = passed.pop()!;
          const times = timesByKey.get(key)!;
          times.shift();
          if (times.length === 0) timesByKey.delete(key);
        }
      };
      // No item waits in this node, so a quiet input is no reason to hold the others back.
      const timeline: Timeline<Item> = new Timeline(
        ctx,
        'in',
        { timeOf, latenessMs: 0, idleMs: undefined, limit: MAX_AHEAD, atLimit: 'moveOn' },
        forgetOld,
      );
      const pass = (item: Item): void => {
        const key = identityOf(by ? by(item) : item);
        const time = timeline.stamp(item);
        forgetOld();
        const times = getOrCreate(timesByKey, key, () => []);
        const index = firstIndexAbove(times, time - withinMs);
        // The twin of an item behind the watermark may have been forgotten, so any later item of its key counts.
        if (index < times.length && (times[index]! < time + withinMs || time < timeline.watermark)) return;
        times.splice(index, 0, time);
        passed.push({ key, time });
        ctx.emit.out(item);
      };
      return { on: { in: pass } };
    },
  });
  return withTimeRole({ readsEventTime: timeOf !== undefined }, definition);
}

/** Returns the index of the first number above `bound` in a sorted list, or the list's length if there is none. */
function firstIndexAbove(sorted: readonly number[], bound: number): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (sorted[middle]! > bound) high = middle;
    else low = middle + 1;
  }
  return low;
}
