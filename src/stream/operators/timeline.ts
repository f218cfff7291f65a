// What `window`, `join` and `dropDuplicates` share: how they tell the time of an item, and how they compare keys.
import { checkFunction, optional } from '../../model/checks.js';
import { parseDuration, parseMoment, type Duration, type Moment } from '../../model/duration.js';
import { invalid } from '../../model/errors.js';
import type { NodeContext } from '../definition.js';
import { eventTimeOf, type TimeWatch, type TimeWatchOptions } from '../event-time.js';

/** Returns the time that an item carries, which is called its event time. */
export type TimeOf<Item> = (item: Item) => Moment;

/** The options of an operator that can work on event time, after their checks. */
export interface TimeSettings<Item> extends Omit<TimeWatchOptions, 'onChange'> {
  readonly timeOf: TimeOf<Item> | undefined;
  readonly latenessMs: number;
}

/** Tracks how far the time of one input has come. That is event time with `timeOf`, and else the network's clock. */
export class Timeline<Item> {
  readonly #settings: TimeSettings<Item>;
  readonly #now: () => number;
  /** It is undefined on the network's clock. */
  readonly #watch: TimeWatch | undefined;
  /** The watermark is at least this. */
  #floor = -Infinity;

  /** On event time, `onChange` is called when the watermark has moved without an item, or the input has fallen idle. */
  constructor(
    ctx: Pick<NodeContext, 'now'>,
    input: string,
    settings: TimeSettings<Item>,
    onChange: () => unknown,
  ) {
    this.#settings = settings;
    this.#now = ctx.now;
    this.#watch = eventTimeOf(ctx)?.watch(input, { ...settings, onChange });
  }

  /** The time before which no more items are expected. It never goes back, even if the clock does. */
  get watermark(): number {
    this.skipTo(this.#watch ? this.#watch.time - this.#settings.latenessMs : this.#now());
    return this.#floor;
  }

  /** The number of items that have come from faster inputs, and that the slowest has not caught up with. */
  get ahead(): number {
    return this.#watch?.ahead ?? 0;
  }

  get isIdle(): boolean {
    return this.#watch?.isIdle ?? false;
  }

  /** Returns the time of an item that has just arrived, and moves the watermark accordingly. */
  stamp(item: Item): number {
    const { timeOf } = this.#settings;
    if (!timeOf) return this.watermark;
    const time = parseMoment(timeOf(item), "The item's time");
    this.#watch!.stamp(time);
    return time;
  }

  /** Moves the watermark to this time, unless it is past it. */
  skipTo(time: number): void {
    if (time > this.#floor) this.#floor = time;
  }
}

/** Checks the options `lateness` and `idle`, which only event time has. */
export function parseWaits(options: {
  time?: unknown;
  lateness?: Duration;
  idle?: Duration;
}): Pick<TimeSettings<unknown>, 'latenessMs' | 'idleMs'> {
  checkNeedsTime(options, ['lateness', 'idle']);
  return {
    latenessMs: parseDuration(options.lateness ?? 0, 'options.lateness'),
    idleMs: optional(options.idle, (idle) => parseDuration(idle, 'options.idle', 1)),
  };
}

export function checkNeedsTime<Options extends { time?: unknown }>(
  options: Options,
  keys: readonly (keyof Options & string)[],
): void {
  const given = keys.find((key) => options[key] !== undefined);
  if (given && options.time === undefined)
    throw invalid(`options.${given}`, 'needs time, which gives the time of an item.');
}

export function optionalFunction<T>(given: T | undefined, name: string): T | undefined {
  return optional(given, (value) => checkFunction(value, `options.${name}`));
}

/**
 * Returns a value by which a `Map` can compare keys by content, so that two arrays `[customer, game]` are the same key.
 * An object becomes its JSON behind a NUL character. A string that starts with NUL is encoded in the same way, so that
 * it cannot be mistaken for an object.
 */
export function identityOf(key: unknown): unknown {
  if (typeof key === 'string') return key.startsWith('\0') ? `\0${JSON.stringify(key)}` : key;
  return typeof key === 'object' && key !== null ? `\0${JSON.stringify(key)}` : key;
}
