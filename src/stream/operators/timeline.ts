// What `window`, `join` and `dropDuplicates` share: how they tell the time of an item, and how they compare keys.
import { checkFunction, optional } from '../../model/checks.js';
import { parseDuration, parseMoment, type Duration, type Moment } from '../../model/duration.js';
import { invalid } from '../../model/errors.js';

/** Returns the time that an item carries, which is called its event time. */
export type TimeOf<Item> = (item: Item) => Moment;

/** Tracks how far one stream's time has come. That is event time if `timeOf` is given, and else the network's clock. */
export class Timeline<Item> {
  readonly #timeOf: TimeOf<Item> | undefined;
  readonly #latenessMs: number;
  readonly #now: () => number;
  #latest = -Infinity;

  constructor(timeOf: TimeOf<Item> | undefined, latenessMs: number, now: () => number) {
    this.#timeOf = timeOf;
    this.#latenessMs = latenessMs;
    this.#now = now;
  }

  /** The time before which no more items are expected. It never goes back, even if the clock does. */
  get watermark(): number {
    if (this.#timeOf) return this.#latest - this.#latenessMs;
    this.#latest = Math.max(this.#latest, this.#now());
    return this.#latest;
  }

  /** Returns the time of an item that has just arrived, and moves the watermark accordingly. */
  stamp(item: Item): number {
    if (!this.#timeOf) return this.watermark;
    const time = parseMoment(this.#timeOf(item), "The item's time");
    if (time > this.#latest) this.#latest = time;
    return time;
  }

  /** Moves the watermark past every time. Called when the stream has ended. */
  end(): void {
    this.#latest = Infinity;
  }
}

export function parseLateness({ time, lateness }: { time?: unknown; lateness?: Duration }): number {
  if (lateness !== undefined && time === undefined)
    throw invalid('options.lateness', 'needs time, which gives the time of an item.');
  return parseDuration(lateness ?? 0, 'options.lateness');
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
