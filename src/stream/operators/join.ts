// The operator `join`, which pairs the items of two streams by key and time. Each side keeps its recent items. A new
// item is paired with the matching items that the other side has kept, and is then kept itself. An item is forgotten
// once the other side's watermark (see timeline.ts) is more than `within` past the item's time.
import TinyQueue from 'tinyqueue';
import { checkFunction, checkInteger, checkKeys, optional, show } from '../../model/checks.js';
import { parseDuration, type Duration } from '../../model/duration.js';
import { invalid } from '../../model/errors.js';
import { getOrCreate } from '../../util/collections.js';
import { node, port, type NodeDefinition } from '../definition.js';
import { eventTimeOf, withTimeRole } from '../event-time.js';
import { emitAll } from './basic.js';
import { identityOf, parseWaits, Timeline, type TimeOf } from './timeline.js';

const DEFAULT_LIMIT = 100_000;

export interface JoinOptions<Left, Right> {
  /** For each side, a function that returns an item's key. Objects and arrays are compared as JSON. */
  by: [(left: Left) => unknown, (right: Right) => unknown];
  /** How far apart the times of a pair may be. */
  within: Duration;
  /** For each side, a function that returns the time that an item carries. By default its arrival time is used. */
  time?: [TimeOf<Left>, TimeOf<Right>];
  /** How far an item's time may lie behind the latest time of its side before the item is late. The default is 0. */
  lateness?: Duration;
  /** The time of a side stops waiting for one of its inputs that has been quiet for this long. */
  idle?: Duration;
  /** A side that keeps this many items takes no more until some expire. The default is 100,000. */
  limit?: number;
}

/** An item with its time, and its key as `identityOf` gives it. */
interface JoinItem {
  readonly key: unknown;
  readonly time: number;
  readonly item: unknown;
}

/** The items of one side that a future item of the other side may still pair with. */
class JoinSide {
  readonly timeline: Timeline<unknown>;
  readonly #byKey = new Map<unknown, Set<JoinItem>>();
  readonly #byTime = new TinyQueue<JoinItem>([], (a, b) => a.time - b.time);

  constructor(timeline: Timeline<unknown>) {
    this.timeline = timeline;
  }

  get size(): number {
    return this.#byTime.length;
  }

  /** Items that are ahead of the side's slowest input do not count, or they could keep that input's items out. */
  isFull(limit: number): boolean {
    return this.size - this.timeline.ahead >= limit;
  }

  get earliest(): number {
    return this.#byTime.peek()?.time ?? Infinity;
  }

  keep(kept: JoinItem): void {
    getOrCreate(this.#byKey, kept.key, () => new Set()).add(kept);
    this.#byTime.push(kept);
  }

  /** Returns the items that have the given key and whose times are at most `withinMs` from the given time. */
  partnersOf({ key, time }: JoinItem, withinMs: number): unknown[] {
    return Array.from(this.#byKey.get(key) ?? [])
      .filter((kept) => Math.abs(kept.time - time) <= withinMs)
      .map(({ item }) => item);
  }

  forgetBefore(time: number): void {
    while (this.earliest < time) {
      const kept = this.#byTime.pop()!;
      const ofKey = this.#byKey.get(kept.key)!;
      ofKey.delete(kept);
      if (ofKey.size === 0) this.#byKey.delete(kept.key);
    }
  }
}

function checkPair<Pair extends readonly unknown[]>(pair: Pair, path: string): ((item: unknown) => never)[] {
  if (!Array.isArray(pair) || pair.length !== 2)
    throw invalid(path, `must be two functions, one for each side, not ${show(pair)}.`);
  return pair.map((each, side) => checkFunction(each as (item: unknown) => never, `${path}[${side}]`));
}

export function join<Left, Right>(options: JoinOptions<Left, Right>): NodeDefinition {
  checkKeys(options, ['by', 'within', 'time', 'lateness', 'idle', 'limit'], 'options');
  const by = checkPair(options.by, 'options.by');
  const withinMs = parseDuration(options.within, 'options.within');
  const timeOf = optional(options.time, (pair) => checkPair(pair, 'options.time'));
  const waits = parseWaits(options);
  const limit = checkInteger(options.limit ?? DEFAULT_LIMIT, 'options.limit', 1);
  const definition = node({
    name: 'join',
    inputs: { left: port(), right: port() },
    outputs: { out: port<[unknown, unknown]>(), late: port({ optional: true }) },
    create(ctx) {
      const { emit, now, after } = ctx;
      const eventTime = eventTimeOf(ctx);
      const sideAt = (input: string, index: number): JoinSide =>
        new JoinSide(
          new Timeline(ctx, input, { timeOf: timeOf?.[index], ...waits, limit, atLimit: 'wait' }, expire),
        );
      const left = sideAt('left', 0);
      const right = sideAt('right', 1);
      const sides = { left, right };
      let hasTimer = false;

      /** Forgets the items that can find no more partners. */
      function expire(): void {
        left.forgetBefore(right.timeline.watermark - withinMs);
        right.forgetBefore(left.timeline.watermark - withinMs);
        // Event time moves only when an item is taken. If both sides are full, neither would ever take one again.
        if (timeOf && left.isFull(limit) && right.isFull(limit))
          throw new Error(
            `Both sides hold ${limit} items that may still find a pair. Raise limit, or shorten within.`,
          );
        // On the network's clock, items also expire while none arrive, so a timer is set for the oldest.
        if (timeOf || hasTimer || left.size + right.size === 0) return;
        hasTimer = true;
        after(Math.max(0, Math.min(left.earliest, right.earliest) + withinMs + 1 - now()), () => {
          hasTimer = false;
          expire();
        });
      }
      const handlerFor =
        (own: JoinSide, other: JoinSide, keyOf: (item: unknown) => unknown) => (item: unknown) => {
          const kept = { key: identityOf(keyOf(item)), time: own.timeline.stamp(item), item };
          if (timeOf && kept.time < own.timeline.watermark) {
            emit.late(item);
            return undefined;
          }
          const partners = other.partnersOf(kept, withinMs);
          own.keep(kept);
          expire();
          // Pairs are not in time order. A coming pair has an item that is not late, and one at most `within` earlier.
          if (eventTime)
            eventTime.earliestToCome = Math.min(own.timeline.watermark, other.timeline.watermark) - withinMs;
          return emitAll(
            partners.map((partner): [unknown, unknown] => (own === left ? [item, partner] : [partner, item])),
            emit.out,
          );
        };
      return {
        on: { left: handlerFor(left, right, by[0]!), right: handlerFor(right, left, by[1]!) },
        accepts: (input) => !sides[input].isFull(limit),
        ended(input) {
          sides[input].timeline.skipTo(Infinity);
          expire();
        },
      };
    },
  });
  return withTimeRole({ regroups: true, readsEventTime: timeOf !== undefined }, definition);
}
