// The operator `window`, which groups items by count or by time. A window by count closes when it is full. A window by
// time closes when the stream's watermark (see timeline.ts) reaches its end. The end of the input closes all windows.
import { checkInteger, checkKeys } from '../../model/checks.js';
import { parseDuration, type Duration } from '../../model/duration.js';
import { ignore, invalid } from '../../model/errors.js';
import { getOrCreate } from '../../util/collections.js';
import {
  node,
  port,
  type NodeContext,
  type NodeDefinition,
  type NodeInstance,
  type Port,
} from '../definition.js';
import { emitAll } from './basic.js';
import { identityOf, optionalFunction, parseLateness, Timeline, type TimeOf } from './timeline.js';

/** The most time windows that may overlap. An item is kept once for each window that it is in, which costs memory. */
const MAX_OVERLAP = 1000;

export interface Window<Item, Key = undefined> {
  /** What `by` returned for the items. It is undefined without `by`. */
  key: Key;
  /** Where the window starts, inclusive. This is a time, or for a window by count an index among the key's items. */
  start: number;
  /** Where the window ends, exclusive. */
  end: number;
  /** The items, in the order of their arrival. */
  items: Item[];
}

export type WindowOptions<Item, Key> = {
  /** Returns an item's key. Each key gets windows of its own. Objects and arrays are compared as JSON. */
  by?: (item: Item) => Key;
} & (
  | {
      /** The number of items in a window. */
      count: number;
      /** The number of items from one window's start to the next. The default is `count`, so that none overlap. */
      every?: number;
    }
  | {
      /** The length of a window in time. */
      span: Duration;
      /** Windows start at the multiples of this duration. The default is `span`, so that none overlap. */
      every?: Duration;
      /** Returns the time that an item carries. By default the time of its arrival is used. */
      time?: TimeOf<Item>;
      /** How long a window stays open after the items' times have reached its end. The default is 0. */
      lateness?: Duration;
    }
);

type WindowContext<Item> = NodeContext<{ out: Port<Window<Item, unknown>>; late: Port<Item> }>;
type WindowInstance<Item> = NodeInstance<{ in: Port<Item> }>;

interface WindowShape<Item> {
  /** The length of a window, in items or in milliseconds. */
  readonly size: number;
  /** The distance from one window's start to the next, in the same unit. */
  readonly step: number;
  keyOf(item: Item): unknown;
}

export function window<Item, Key>(options: WindowOptions<Item, Key>): NodeDefinition {
  checkKeys(options, ['count', 'span', 'every', 'by', 'time', 'lateness'], 'options');
  if ('count' in options === 'span' in options) throw invalid('options', 'must have either count or span.');
  const keyOf = optionalFunction(options.by, 'by') ?? ignore;
  let shape: WindowShape<Item>;
  let create: (ctx: WindowContext<Item>) => WindowInstance<Item>;
  if ('count' in options) {
    for (const key of ['time', 'lateness'])
      if (key in options) throw invalid(`options.${key}`, 'needs span, not count.');
    const size = checkInteger(options.count, 'options.count', 1);
    shape = { size, step: checkInteger(options.every ?? size, 'options.every', 1), keyOf };
    create = (ctx) => byCount(shape, ctx);
  } else {
    const size = parseDuration(options.span, 'options.span', 1);
    const timeOf = optionalFunction(options.time, 'time');
    const latenessMs = parseLateness(options);
    shape = { size, step: parseDuration(options.every ?? size, 'options.every', 1), keyOf };
    if (size > MAX_OVERLAP * shape.step)
      throw invalid('options.every', `must be at least 1/${MAX_OVERLAP} of span.`);
    create = (ctx) => byTime(shape, new Timeline(timeOf, latenessMs, ctx.now), !timeOf, ctx);
  }
  if (shape.step > shape.size)
    throw invalid('options.every', 'must not be more than the window, or items would fall between.');
  return node({
    name: 'window',
    inputs: { in: port<Item>() },
    outputs: { out: port<Window<Item, unknown>>(), late: port<Item>({ optional: true }) },
    create,
  });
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
        open.hasNewItems = items.length < size;
        if (items.length < size) return;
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

/** With `byClock`, a timer closes the windows. On event time, only a later item or the end of the input can. */
function byTime<Item>(
  { size, step, keyOf }: WindowShape<Item>,
  timeline: Timeline<Item>,
  byClock: boolean,
  { emit, after }: WindowContext<Item>,
): WindowInstance<Item> {
  /** The open windows, by their start and then by their key's identity. */
  const open = new Map<number, Map<unknown, Window<Item, unknown>>>();
  /** The end of the open window that closes first. */
  let firstEnd = Infinity;
  let cancelTimer = ignore;

  /** Yields and forgets the windows that end at or before `time`, oldest first. It then sets the timer for the next. */
  function* closeWindowsUpTo(time: number): Generator<Window<Item, unknown>> {
    const starts = Array.from(open.keys()).sort((a, b) => a - b);
    firstEnd = (starts.find((start) => start + size > time) ?? Infinity) + size;
    for (const start of starts.filter((each) => each + size <= time)) {
      yield* open.get(start)!.values();
      open.delete(start);
    }
    setTimer();
  }
  function setTimer(): void {
    cancelTimer();
    if (byClock && firstEnd < Infinity)
      cancelTimer = after(Math.max(0, firstEnd - timeline.watermark), closeDue);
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
    const previousFirstEnd = firstEnd;
    // Going backwards from there, the item joins each window that contains its time and has not closed.
    for (; start + size > Math.max(time, watermark); start -= step) {
      const end = start + size;
      const windows = getOrCreate(open, start, () => new Map<unknown, Window<Item, unknown>>());
      getOrCreate(windows, identity, () => ({ key, start, end, items: [] })).items.push(item);
      firstEnd = Math.min(firstEnd, end);
    }
    if (firstEnd <= watermark) return closeDue();
    if (firstEnd < previousFirstEnd) setTimer();
    return undefined;
  }
  return { on: { in: add }, flush: () => emitAll(closeWindowsUpTo(Infinity), emit.out) };
}
