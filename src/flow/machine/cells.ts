// How one transition reads and writes what a run has stored. A *cell* is a small JSON value in the run's own table
// (see `state.ts`). `RunCells` handles the cells that describe frames, nodes and jobs, and `RunValues` handles the
// user's data. Both only collect their changes, which the machine's caller then commits.
import { NodeError } from '../../expression/problems.js';
import { messageOf } from '../../model/errors.js';
import { decodeJson, encodeJson, type JsonText } from '../../model/json.js';
import type { StoredValue } from './state.js';

/** A value whose JSON is longer than this gets a cell of its own, so that the cells that refer to it stay small. */
const MAX_INLINE_LENGTH = 1024;

/** Reads the texts of a run's cells, in the order of `keys`. A cell that does not exist gives undefined. */
export type RunCellReader = (keys: readonly string[]) => Promise<(string | undefined)[]>;

/** A value that has a cell of its own. `parsed` is filled in when the value is first parsed. */
export interface LargeValue {
  readonly text: JsonText;
  parsed?: unknown;
}

/** Keeps large values between transitions. Without it, a long list would be read and parsed for each of its items. */
export interface LargeValueCache {
  get(key: string): LargeValue | undefined;
  set(key: string, value: LargeValue): unknown;
}

/** Returns whether a stored value is the JSON text itself, and not the key of a large value's cell. */
export function isInlineValue(value: StoredValue): boolean {
  return !value.startsWith('@');
}

/** A run's cells as one transition sees them. Each is read on demand, and reads see the transition's own changes. */
export class RunCells {
  readonly #read: RunCellReader;
  /** The parsed cells that have been read or set. An undefined value means that the cell does not exist. */
  readonly #known = new Map<string, unknown>();
  readonly #changed = new Set<string>();

  constructor(read: RunCellReader) {
    this.#read = read;
  }

  /** Reads several cells in one round trip, so that later calls of `get` need none. */
  async load(keys: readonly string[]): Promise<void> {
    const missing = keys.filter((key) => !this.#known.has(key));
    if (missing.length === 0) return;
    const texts = await this.#read(missing);
    missing.forEach((key, index) => this.#known.set(key, decodeJson(texts[index])));
  }

  /** Notes that a cell cannot have been written yet, which saves reading it. */
  assumeAbsent(key: string): void {
    if (!this.#known.has(key)) this.#known.set(key, undefined);
  }

  async getAll<T>(keys: readonly string[]): Promise<(T | undefined)[]> {
    await this.load(keys);
    return keys.map((key) => this.#known.get(key) as T | undefined);
  }

  async get<T>(key: string): Promise<T | undefined> {
    if (!this.#known.has(key)) await this.load([key]);
    return this.#known.get(key) as T | undefined;
  }

  /**
   * Marks a cell to be written, or to be deleted if `cell` is undefined. The object is turned into JSON only when the
   * transition ends, so later changes to it are stored too.
   */
  set<T>(key: string, cell: T): T {
    this.#known.set(key, cell);
    this.#changed.add(key);
    return cell;
  }

  /** Returns the text of each changed cell by its key. The text is undefined for a cell that must be deleted. */
  changes(): Map<string, string | undefined> {
    const changes = new Map<string, string | undefined>();
    for (const key of this.#changed) changes.set(key, JSON.stringify(this.#known.get(key)));
    return changes;
  }
}

export interface RunValuesOptions {
  readonly read: RunCellReader;
  readonly cache: LargeValueCache;
  /**
   * Text that makes the keys of new large values unique. It must never repeat, not even after a transition that was
   * discarded, because the cache trusts that a key always stands for the same value.
   */
  readonly nonce: string;
  readonly maxValueBytes: number;
}

/** Creates and reads stored values: the inputs, outputs and flow states that cells hold or refer to. */
export class RunValues {
  /** The cells of large values that must be written, or deleted if the text is undefined. */
  readonly changes = new Map<string, string | undefined>();
  /** The total length of the large values created so far. It counts against the transition's budget. */
  createdLength = 0;
  readonly #options: RunValuesOptions;
  readonly #known = new Map<string, LargeValue>();

  constructor(options: RunValuesOptions) {
    this.#options = options;
  }

  fromText(text: JsonText): StoredValue {
    if (text.length <= MAX_INLINE_LENGTH) return text;
    const key = `@${this.#options.nonce}${this.#known.size}`;
    this.#known.set(key, { text });
    this.changes.set(key, text);
    this.createdLength += text.length;
    return key;
  }

  /**
   * Stores data as JSON. It throws a `NodeError` if the data is too large or nested too deeply. `what` names the data
   * in that error.
   */
  fromData(value: unknown, what: string): StoredValue {
    try {
      return this.fromText(encodeJson(value, what, this.#options.maxValueBytes));
    } catch (error) {
      throw new NodeError(messageOf(error));
    }
  }

  /**
   * Stores JSON text that was joined from the texts of other values, after checking its size. Joining texts keeps the
   * digits of long integers, which parsing would round.
   */
  fromJoinedText(text: JsonText, what: string): StoredValue {
    this.checkLength(Buffer.byteLength(text), what);
    return this.fromText(text);
  }

  /** Throws a `NodeError` if `bytes` is over the limit for one value. */
  checkLength(bytes: number, what: string): void {
    const { maxValueBytes } = this.#options;
    if (bytes <= maxValueBytes) return;
    throw new NodeError(
      `${what} is over the limit of ${maxValueBytes} bytes. Pass references to large data.`,
    );
  }

  /** Deletes a large value's cell. The caller must know that nothing else refers to the value. */
  discard(value: StoredValue | undefined): void {
    if (value !== undefined && !isInlineValue(value)) this.changes.set(value, undefined);
  }

  async text(value: StoredValue): Promise<JsonText> {
    return isInlineValue(value) ? value : (await this.#large(value)).text;
  }

  /** Returns a stored value as data. The caller must not change the data, because a large value's is cached. */
  async parse(value: StoredValue | undefined): Promise<unknown> {
    if (value === undefined || isInlineValue(value)) return decodeJson(value);
    const large = await this.#large(value);
    return (large.parsed ??= decodeJson(large.text));
  }

  async #large(key: string): Promise<LargeValue> {
    const { cache, read } = this.#options;
    let large = this.#known.get(key) ?? cache.get(key);
    if (!large) {
      const [text] = await read([key]);
      if (text === undefined) throw new Error(`The run's value ${key} is missing.`);
      large = { text };
      cache.set(key, large);
    }
    this.#known.set(key, large);
    return large;
  }
}
