// The operator `window`, which groups items by count or by time. A window by count closes when it is full. A window by
// time closes when the stream's watermark (see timeline.ts) reaches its end. The end of the input closes all windows.
import TinyQueue from 'tinyqueue';
import { checkInteger, checkKeys } from '../../model/checks.js';
import { parseDuration, type Duration } from '../../model/duration.js';
import { ignore, invalid } from '../../model/errors.js';
import { getOrCreate } from '../../util/collections.js';
import { node, port, type NodeDefinition } from '../definition.js';
import { withTimeRole } from '../event-time.js';
import { emitAll } from './basic.js';
import {
  checkNeedsTime,
  identityOf,
  optionalFunction,
  parseWaits,
  Timeline,
  type TimeOf,
  type TimeSettings,
} from './timeline.js';
import { trailing } from './trailing-window.js';
import type { Window, WindowContext, WindowInstance, WindowShape } from './window-shape.js';

/** The most time windows that may overlap. An item is kept once for each window that it is in, which costs memory. */
const MAX_OVERLAP = 1000;
const DEFAULT_LIMIT = 10_000;
const EVENT_TIME_KEYS = ['time', 'lateness', 'idle', 'limit'];

export type WindowOptions<Item, Key> = {
  /** Returns an item's key. Each key gets windows of its own. Objects and arrays are compared as JSON. */
  by?: (item: Item) => Key;
} & (
  | {
      /** The number of items in a window. */
      count: number;
      /**
       * The number of items from one window's start to the next. The default is `count`, so that none overlap. With
       * `'item'`, each item is emitted at once with those before it, even while they are fewer than `count`.
       */
      every?: number | 'item';
    }
  | {
      /** The length of a window in time. */
      span: Duration;
      /**
       * Windows start at the multiples of this duration. The default is `span`, so that none overlap. With `'item'`,
       * each item gets a window that ends with that item.
       */
      every?: Duration | 'item';
      /** Returns the time that an item carries. By default the time of its arrival is used. */
      time?: TimeOf<Item>;
      /** How long a window stays open after the items' times have reached its end. The default is 0. */
      lateness?: Duration;
      /** Time stops waiting for an input that has been quiet for this long. If all are, the open windows close. */
      idle?: Duration;
      /** How many items may be ahead of the slowest input before the others are held back. The default is 10,000. */
      limit?: number;
    }
);

export function window<Item, Key>(options: WindowOptions<Item, Key>): NodeDefinition {
  checkKeys(options, ['count', 'span', 'every', 'by', ...EVENT_TIME_KEYS], 'options');
  if ('count' in options === 'span' in options) throw invalid('options', 'must have either count or span.');
  const keyOf = optionalFunction(options.by, 'by') ?? ignore;
  const isPerItem = options.every === 'item';
  let shape: WindowShape<Item>;
  let create: (ctx: WindowContext<Item>) => WindowInstance<Item>;
  let readsEventTime = false;
  if ('count' in options) {
    for (const key of EVENT_TIME_KEYS)
      if (key in options) throw invalid(`options.${key}`, 'needs span, not count.');
    const size = checkInteger(options.count, 'options.count', 1);
    shape = { size, step: isPerItem ? 1 : checkInteger(options.every ?? size, 'options.every', 1), keyOf };
    create = (ctx) => byCount(shape, isPerItem, ctx);
  } else {
    const size = parseDuration(options.span, 'options.span', 1);
    checkNeedsTime(options, ['limit']);
    const settings: TimeSettings<Item> = {
      timeOf: optionalFunction(options.time, 'time'),
      ...parseWaits(options),
      limit: checkInteger(options.limit ?? DEFAULT_LIMIT, 'options.limit', 1),
      atLimit: 'wait',
    };
    shape = {
      size,
      step: isPerItem ? size : parseDuration(options.every ?? size, 'options.every', 1),
      keyOf,
    };
    if (size > MAX_OVERLAP * shape.step)
      throw invalid('options.every', `must be at least 1/${MAX_OVERLAP} of span.`);
    create = (ctx) => (isPerItem ? trailing : byTime)(shape, settings, ctx);
    readsEventTime = settings.timeOf !== undefined;
  }
  if (shape.step > shape.size)
    throw invalid('options.every', 'must not be more than the window, or items would fall between.');
  const definition = node({
    name: 'window',
    inputs: { in: port<Item>() },
    outputs: { out: port<Window<Item, unknown>>(), late: port<Item>({ optional: true }) },
    create,
  });
  return withTimeRole({ regroups: true, readsEventTime }, definition);
}

/** The oldest open window of one key. The later windows that overlap it are made from its items when it is full. */
interface CountWindow<Item> {
  readonly key: unknown;
  start: number;
  items: Item[];
  /** Whether some of the items have not been in an emitted window yet. Only then does a flush emit this window. */
  hasNewItems: boolean;
}

function byCount<Item>(
  { size, step, keyOf }: WindowShape<Item>,
  isPerItem: boolean,
  { emit }: WindowContext<Item>,
): WindowInstance<Item> {
  const filling = new Map<unknown, CountWindow<Item>>();
  return {
    on: {
      in(item: Item) {
        const key = keyOf(item);
        const open = getOrCreate(filling, identityOf(key), () => ({
          key,
          start: 0,
          items: [],
          hasNewItems: true,
        }));
        const { start, items } = open;
        items.push(item);
        open.hasNewItems = items.length < size && !isPerItem;
        if (items.length < size) {
          if (isPerItem) emit.out({ key, start, end: start + items.length, items: items.slice() });
          return;
        }
        open.start = start + step;
        open.items = items.slice(step);
        emit.out({ key, start, end: start + size, items });
      },
    },
    flush() {
      const rest = Array.from(filling.values()).filter(({ hasNewItems }) => hasNewItems);
      filling.clear();
      return emitAll(
        rest.map(({ key, start, items }) => ({ key, start, end: start + items.length, items })),
        emit.out,
      );
    },
  };
}

/** On the network's clock, a timer closes the windows. On event time, the progress of the input does. */
function byTime<Item>(
  { size, step, keyOf }: WindowShape<Item>,
  settings: TimeSettings<Item>,
  ctx: WindowContext<Item>,
): WindowInstance<Item> {
  const { emit, after } = ctx;
  const byClock = !settings.timeOf;
  /** The open windows, by their start and then by their key's identity. */
  const open = new Map<number, Map<unknown, Window<Item, unknown>>>();
  /** The keys of `open`, earliest first. */
  const starts = new TinyQueue<number>();
  /** The end of the latest window that has been opened. */
  let lastEnd = -Infinity;
  let cancelTimer = ignore;
  const firstEnd = (): number => (starts.peek() ?? Infinity) + size;
  const timeline: Timeline<Item> = new Timeline(ctx, 'in', settings, () => {
    if (timeline.isIdle) timeline.skipTo(lastEnd);
    return closeDue();
  });

  /** Yields and forgets the windows that end at or before `time`, oldest first. It then sets the timer for the next. */
  function* closeWindowsUpTo(time: number): Generator<Window<Item, unknown>> {
    while (starts.length > 0 && firstEnd() <= time) {
      const start = starts.pop()!;
      yield* open.get(start)!.values();
      open.delete(start);
    }
    setTimer();
  }
  function setTimer(): void {
    cancelTimer();
    if (byClock && starts.length > 0)
      cancelTimer = after(Math.max(0, firstEnd() - timeline.watermark), closeDue);
  }
  const closeDue = (): unknown => emitAll(closeWindowsUpTo(timeline.watermark), emit.out);

  function add(item: Item): unknown {
    const key = keyOf(item);
    const identity = identityOf(key);
    const time = timeline.stamp(item);
    const watermark = byClock ? time : timeline.watermark;
    // This is the last window that contains the item's time. If even that has closed, the item is late.
    let start = Math.floor(time / step) * step;
    if (start + size <= watermark) {
      emit.late(item);
      return undefined;
    }
    lastEnd = Math.max(lastEnd, start + size);
    const previousFirstEnd = firstEnd();
    // Going backwards from there, the item joins each window that contains its time and has not closed.
    for (; start + size > Math.max(time, watermark); start -= step) {
      const end = start + size;
      if (!open.has(start)) starts.push(start);
      const windows = getOrCreate(open, start, () => new Map<unknown, Window<Item, unknown>>());
      getOrCreate(windows, identity, () => ({ key, start, end, items: [] })).items.push(item);
    }
    if (firstEnd() <= watermark) return closeDue();
    if (firstEnd() < previousFirstEnd) setTimer();
    return undefined;
  }
  return { on: { in: add }, flush: () => emitAll(closeWindowsUpTo(Infinity), emit.out) };
}
