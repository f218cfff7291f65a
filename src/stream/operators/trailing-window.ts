// The windows by time of `every: 'item'`. Each item gets one window, which ends with that item. It is emitted as
// soon as the watermark (see timeline.ts) has reached the item, because no earlier item is expected after that.
import TinyQueue from 'tinyqueue';
import { getOrCreate } from '../../util/collections.js';
import { emitAll } from './basic.js';
import { identityOf, Timeline, type TimeSettings } from './timeline.js';
import type { Window, WindowContext, WindowInstance, WindowShape } from './window-shape.js';

interface TimedItem<Item> {
  readonly item: Item;
  readonly key: unknown;
  readonly identity: unknown;
  readonly time: number;
  /** The item's number in the order of arrival. */
  readonly number: number;
}

const earlierFirst = <Item>(a: TimedItem<Item>, b: TimedItem<Item>): number =>
  a.time - b.time || a.number - b.number;

export function trailing<Item>(
  { size, keyOf }: WindowShape<Item>,
  settings: TimeSettings<Item>,
  ctx: WindowContext<Item>,
): WindowInstance<Item> {
  /** The items that the watermark has not reached yet. */
  const waiting = new TinyQueue<TimedItem<Item>>([], earlierFirst);
  /** The items that have had their own window, and may be in later ones. `recentByKey` has the same items. */
  const recent = new TinyQueue<TimedItem<Item>>([], earlierFirst);
  const recentByKey = new Map<unknown, TimedItem<Item>[]>();
  /** The end of the latest window. An item that comes out of order gets a window with this end too. */
  let end = -Infinity;
  let count = 0;

  function forgetOld(): void {
    while (recent.length > 0 && recent.peek()!.time < end - size) {
      const { identity } = recent.pop()!;
      const ofKey = recentByKey.get(identity)!;
      ofKey.shift();
      if (ofKey.length === 0) recentByKey.delete(identity);
    }
  }
  function* windowsUpTo(time: number): Generator<Window<Item, unknown>> {
    while (waiting.length > 0 && waiting.peek()!.time <= time) {
      const next = waiting.pop()!;
      end = Math.max(end, next.time + 1);
      forgetOld();
      recent.push(next);
      const ofKey = getOrCreate(recentByKey, next.identity, () => []);
      ofKey.splice(ofKey.findLastIndex((other) => other.time <= next.time) + 1, 0, next);
      yield { key: next.key, start: end - size, end, items: ofKey.map(({ item }) => item) };
    }
  }
  const emitUpTo = (time: number): unknown => emitAll(windowsUpTo(time), ctx.emit.out);
  const timeline: Timeline<Item> = new Timeline(ctx, 'in', settings, () =>
    emitUpTo(timeline.isIdle ? Infinity : timeline.watermark),
  );

  function add(item: Item): unknown {
    const key = keyOf(item);
    const identity = identityOf(key);
    const time = timeline.stamp(item);
    if (time < end - size) ctx.emit.late(item);
    else waiting.push({ item, key, identity, time, number: count++ });
    return emitUpTo(timeline.watermark);
  }
  return { on: { in: add }, flush: () => emitUpTo(Infinity) };
}
